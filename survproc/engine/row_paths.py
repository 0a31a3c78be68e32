"""Each row's martingale-like integral as a function of time, for a block of rows at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.risksets import RiskSets


@dataclass(frozen=True)
class RowPaths:
    """``jump × (the row has ended) − loads · (increments while it was at risk)``.

    The shapes are (rows, J) for jump, (rows, m) for loads and (slots, m, J) for increments.
    With several strata, m must be one.
    """

    risk: RiskSets
    stratum: Array
    jump: Array
    loads: Array
    increments: Array

    @cached_property
    def _running(self) -> Array:
        """Totals before each slot boundary; stratum s has its own zero, and is shifted by s."""
        strata = self.risk.strata
        table = np.zeros((strata.size + len(strata), *self.increments.shape[1:]))
        table[np.arange(strata.size) + strata.owner + 1] = strata.cumsum(self.increments)
        return table

    def at(self, rows: Array | slice, positions: Array) -> Array:
        """Shape (rows, times, J), where ``positions`` (strata, times) counts the slots passed."""
        first, last, loads = (
            self.risk.first[rows, None],
            self.risk.last[rows, None],
            self.loads[rows],
        )
        table, jump = self._running, self.jump[rows, None]
        if loads.shape[1] == 1:
            stratum = self.stratum[rows]
            reached, shift = (
                positions[stratum] if len(positions) > 1 else positions,
                stratum[:, None],
            )
            paths = table[:, 0].take(np.clip(reached, first, last) + shift, axis=0)
            paths -= table[:, 0].take(first + shift, axis=0)
            paths *= -loads[:, :, None]
            return np.add(paths, jump, out=paths, where=(reached >= last)[..., None])
        begun, ended = (
            np.einsum("im,imj->ij", loads, table[end[:, 0]])[:, None] for end in (first, last)
        )
        so_far = np.tensordot(loads, table[positions[0]], (1, 1))
        paths = begun - np.where((positions >= last)[..., None], ended - jump, so_far)
        return paths * (positions > first)[..., None]
