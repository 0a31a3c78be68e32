"""Score every variant of every candidate against one fit, in a few passes over the rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from survproc.diagnostics.candidates import Candidate, Variant
from survproc.diagnostics.score_tests import Evidence, ScoreTests
from survproc.engine.arrays import Array
from survproc.results.contract import Model

# Rows × columns in one pass, and the most columns.
_CELLS = 1 << 23
_MOST_COLUMNS = 120


class Screened(NamedTuple):
    """``cut`` is the time at which the effect seems to change most."""

    evidence: Evidence
    cut: float = 1.0


def _batches(matrices: Sequence[Array], most: int) -> Iterator[list[int]]:
    batch: list[int] = []
    width = 0
    for j, matrix in enumerate(matrices):
        if batch and width + matrix.shape[1] > most:
            yield batch
            batch, width = [], 0
        batch.append(j)
        width += matrix.shape[1]
    if batch:
        yield batch


def _rounded(time: float) -> float:
    return float(f"{time:.2g}")


@dataclass(frozen=True)
class Screen:
    """``guarded`` tests are a little conservative, for use where no likelihood will confirm them."""

    model: Model
    guarded: bool

    @cached_property
    def _tests(self) -> ScoreTests:
        return ScoreTests(self.model)

    def __call__(self, candidates: Sequence[Candidate]) -> dict[Variant, Screened]:
        variants = [v for candidate in candidates for v in candidate.variants if v.columns]
        steady = [variant for variant in variants if variant.timing is None]
        timed = [variant for variant in variants if variant.timing is not None]
        most = int(np.clip(_CELLS // self.model.intensity.cells, 12, _MOST_COLUMNS))
        found: dict[Variant, Screened] = {}
        # Only so many columns exist at a time.
        for low in range(0, len(steady), most):
            found |= self._steady(steady[low : low + most], most)
        return found | self._timed(timed, max(most // 6, 4))

    def _columns(self, variant: Variant) -> Array:
        assert variant.columns is not None
        return variant.columns(self.model)

    def _steady(self, variants: list[Variant], most: int) -> dict[Variant, Screened]:
        matrices = [self._columns(variant) for variant in variants]
        found = {}
        for batch in _batches(matrices, most):
            scores = self._tests.at_end(
                np.hstack([matrices[j] for j in batch]), guarded=self.guarded
            )
            owner = np.repeat(batch, [matrices[j].shape[1] for j in batch])
            for j in batch:
                found[variants[j]] = Screened(scores.test(np.eye(len(owner))[:, owner == j]))
        return found

    def _timed(self, variants: list[Variant], most: int) -> dict[Variant, Screened]:
        if not variants or len(self._tests.periods.ends) < 2:
            return {}
        # The variants of a candidate share their columns.
        sources = list({variant.columns: variant for variant in variants}.values())
        matrices = [self._columns(variant) for variant in sources]
        periods = self._tests.periods
        found = {}
        for batch in _batches(matrices, most):
            scores, paths = self._tests.over_time(np.hstack([matrices[j] for j in batch]))
            owner = np.repeat(batch, [matrices[j].shape[1] for j in batch])
            for j in batch:
                own = np.flatnonzero(owner == j)
                cut = self._sharpest_change(
                    paths[:, own] / matrices[j].std(axis=0).clip(min=1e-300)
                )
                for variant in variants:
                    if variant.columns is sources[j].columns and variant.timing:
                        contrasts = periods.contrasts(variant.timing, own.tolist(), len(owner))
                        found[variant] = Screened(scores.test(contrasts), cut)
        return found

    def _sharpest_change(self, paths: Array) -> float:
        """Where W² is largest beside its variance, which goes as s (1 − s) at the share s of events."""
        share = self._tests.periods.share
        inner = (share > 0.05) & (share < 0.95)
        size = np.square(paths).sum(axis=1) * inner / (share * (1 - share)).clip(min=0.01)
        times = self.model.intensity.times
        time = times[np.argmax(size)]
        short = _rounded(time)
        # Two digits will do, unless they move the cut past many events.
        moved = abs(np.interp(short, times, share) - share[np.argmax(size)])
        return (short if moved < 0.02 else float(f"{time:.5g}")) or 1.0
