"""Write exp(c'g(t)), for many vectors c at once, as a short sum over nodes.

A hazard that changes with time has the form exp(cᵢ'g(t)) in row i. On a stretch of time where g is
smooth, polynomial interpolation gives

    exp(cᵢ'g(t)) = Σₘ Lₘ(t) exp(cᵢ'g(tₘ)),

with the same few nodes tₘ and shares Lₘ for every row. Rows and times are thus kept apart, and no
array of rows × times is needed. The error is measured at every time, for the rows that change most,
and a stretch is halved until it is small. Where g takes few values, they are the nodes, and the sum
is exact.

References
----------
Berrut, J.-P. and Trefethen, L. N. (2004). Barycentric Lagrange interpolation. SIAM Review 46, 501–517.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from survproc.engine.arrays import Array

FULL_PRECISION = 1e-11
_NODE_COUNTS = (3, 5, 7, 10, 13, 16, 19, 22, 26, 30)
_TRIAL_TIMES = 40


@dataclass(frozen=True)
class Stretch:
    """For the times at ``positions``: g at each node, and the shares (nodes, times) of the nodes."""

    positions: slice
    nodes: Array
    shares: Array


def _lagrange(nodes: Array, points: Array) -> Array:
    """Lₘ at each point, for Chebyshev's nodes of the second kind."""
    weights = (-1.0) ** np.arange(len(nodes))
    weights[[0, -1]] /= 2
    distance = points - nodes[:, None]
    # A point at a node then gives all its share to that node.
    distance[distance == 0] = 1e-200
    shares = np.divide(weights[:, None], distance, out=distance)
    shares /= shares.sum(axis=0)
    return shares


@dataclass(frozen=True)
class Interpolation:
    """``values`` is ``function(times)``, for distinct, increasing times; its first column is one.

    ``loads`` holds the vector c of each row.
    """

    function: Callable[[Array], Array]
    times: Array
    values: Array
    loads: Array
    tolerance: float = FULL_PRECISION

    def stretches(self, breaks: Array) -> list[Stretch]:
        """Cover all the times. ``breaks`` are times just after which g is known not to be smooth."""
        cuts = np.searchsorted(self.times, np.append(breaks, 0.0), side="right")
        ends = np.unique([0, *cuts, len(self.times)])
        waiting = [slice(low, high) for low, high in pairwise(ends)]
        found = []
        while waiting:
            part = waiting.pop()
            stretch = self._covering(part)
            if stretch is not None:
                found.append(stretch)
                continue
            times = self.times[part]
            middle = part.start + np.searchsorted(times, np.sqrt(times[0]) * np.sqrt(times[-1]))
            middle = min(max(middle, part.start + 1), part.stop - 1)
            waiting += [slice(part.start, middle), slice(middle, part.stop)]
        return found

    def _covering(self, part: slice) -> Stretch | None:
        values = self.values[part]
        run_starts = np.flatnonzero(np.append(True, (values[1:] != values[:-1]).any(axis=1)))
        trial = np.unique(np.linspace(0, len(values) - 1, _TRIAL_TIMES).astype(np.intp))
        probes = None
        for count in _NODE_COUNTS:
            if len(run_starts) <= count:
                run = np.searchsorted(run_starts, np.arange(len(values)), side="right") - 1
                shares = 1.0 * (run == np.arange(len(run_starts))[:, None])
                return Stretch(part, values[run_starts], shares)
            probes = self._most_changing(values[trial]) if probes is None else probes
            log_times = np.log(self.times[part][trial])
            ups = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
            log_nodes = log_times[0] + (log_times[-1] - log_times[0]) * ups
            nodes = self.function(np.clip(np.exp(log_nodes), *self.times[part][[0, -1]]))
            if self._is_close(nodes, _lagrange(log_nodes, log_times), values[trial], probes):
                shares = _lagrange(log_nodes, np.log(self.times[part]))
                if self._is_close(nodes, shares, values, probes):
                    return Stretch(part, nodes, shares)
        return None

    def _most_changing(self, values: Array) -> Array:
        """The loads of the rows whose hazards rise and fall most, overall and in each quarter."""
        if len(self.loads) == 0:
            return self.loads
        marks = values[np.linspace(0, len(values) - 1, 5).astype(np.intp)]
        changes = np.vstack([np.diff(marks, axis=0), marks[-1] - marks[0]]) @ self.loads.T
        return self.loads[np.unique([changes.argmin(axis=1), changes.argmax(axis=1)])]

    def _is_close(self, nodes: Array, shares: Array, values: Array, probes: Array) -> bool:
        """Whether exp(c'g) is reproduced, alone and times g and g², which the information needs."""
        centre = values[len(values) // 2]
        size = np.abs(values).max(axis=0)
        size[size == 0] = 1.0
        powers_at_nodes = np.hstack([nodes / size, np.square(nodes / size)[:, 1:]])
        powers = np.hstack([values / size, np.square(values / size)[:, 1:]])
        with np.errstate(all="ignore"):
            for load in probes:
                at_nodes = np.exp((nodes - centre) @ load)[:, None]
                exact = np.exp((values - centre) @ load)[:, None]
                error = shares.T @ (at_nodes * powers_at_nodes) / exact - powers
                if not np.abs(error).max() <= self.tolerance:
                    return False
        return True
