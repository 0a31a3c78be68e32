"""The intensity protocol: what a fit must tell for any residual check to be built on it.

Give each row some coefficients ``a``. The process ``W(t) = Σ w a (N(t) − Λ̂(t))`` covers group
residuals, score processes and cumulative sums over a covariate. If the model is right it is, to
first order, a sum of independent influences: each row's own martingale, less what estimating the
baseline and the parameters takes out of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from survproc.engine.arrays import Array

# H(rows, times), where H(b) − H(a) is a row's intensity over any (a, b] within its interval. The two
# arguments broadcast, and a time may be −∞, the origin.
RowHazard = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Linearisation:
    """Piece i of row ``row[i]`` has the influence ``known(i) − parameters[i] @ slope`` on W.

    ``known`` maps pieces to an array (pieces, times, columns), for known parameters. ``parameters``
    is each piece's influence on the estimates, and ``slope`` the fall of W per unit of each.
    If there is a ``probe``, the slope lacks a term ``−Σ w probe' known``, which is cheapest to
    gather in the pass that reads ``known`` anyway.

    For a penalised fit, ``df`` is what the parameters count for. With random effects, either the
    rows of a group are one of the independent ``units``, or the rows of ``prior`` are further
    influences on the parameters.
    """

    row: Array
    known: Callable[[Array], Array]
    parameters: Array
    slope: Array
    probe: Array | None = None
    df: float | None = None
    units: Array | None = None
    prior: Array | None = None


class Intensity(Protocol):
    @property
    def clock(self) -> str | None:
        """What its time axis is called; None for the data's own time."""

    @property
    def complete(self) -> bool:
        """Whether `times` are all the moments at which the process moves, or only a selection."""

    @property
    def times(self) -> Array: ...

    @property
    def cells(self) -> int:
        """How many numbers one column of coefficients takes to linearise."""

    def counts(self, a: Array) -> tuple[Array, Array]:
        """``Σ w a N`` and ``Σ w a Λ̂`` at `times`, each (times, columns)."""

    def linearise(self, a: Array, times: Array | None) -> Linearisation:
        """At some of `times`, or for None at the end of follow-up alone."""

    def retained(self, sizes: Array) -> float:
        """The share of W's variance left in the influences after fitting a baseline to them.

        ``sizes`` is the weight of one independent copy of each row; a row of size zero loses none.
        """

    def variance_steps(self, a: Array) -> Array | None:
        """The growth of W's variance at `times` if W is a martingale, and otherwise None."""
