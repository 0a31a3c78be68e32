"""Who was at risk when: the counts N(t) and Y(t), by group."""

from dataclasses import dataclass

import numpy as np

from survproc.engine.arrays import Array, scatter


@dataclass(frozen=True)
class FollowUp:
    start: Array | None
    stop: Array
    event: Array
    weights: Array
    group: Array
    n_groups: int
    # The rows in each group, where these ones only stand in for them.
    rows: Array | None = None

    def _passed(self, moments: Array, weights: Array, times: Array, *, inclusive: bool) -> Array:
        """Weight of the rows whose moment lies before each time, shape (groups, times)."""
        order = np.argsort(times)
        position = np.searchsorted(times[order], moments, side="left" if inclusive else "right")
        width = len(times) + 1
        steps = scatter(self.group * width + position, self.n_groups * width, weights)
        return steps.reshape(-1, width).cumsum(axis=1)[:, np.argsort(order)]

    def events(self, times: Array) -> Array:
        return self._passed(self.stop, self.weights * self.event, times, inclusive=True)

    def at_risk(self, times: Array) -> Array:
        def count(weights: Array) -> Array:
            start = np.full(len(weights), -np.inf) if self.start is None else self.start
            entered, left = (
                self._passed(m, weights, times, inclusive=False) for m in (start, self.stop)
            )
            return (entered - left) * (times >= 0)

        # Fractional weights would leave rounding noise where nobody is at risk.
        return np.where(count(np.ones(len(self.stop))) > 0, count(self.weights), 0.0)
