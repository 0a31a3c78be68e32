"""Quadratic penalties, ℓ − β'Pβ/2 with P = Σ λ K, and the choice of each strength λ.

With V = (I + P)⁻¹, the estimates have the sampling variance V I V. A term's effective degrees of
freedom are tr(V_tt⁻¹ (V I V)_tt), as in R: its number of columns with no penalty, and fewer with one.

References
----------
Gray, R. J. (1992). Flexible methods for analyzing survival data using splines, with applications to
breast cancer prognosis. Journal of the American Statistical Association 87, 942–951.

Eilers, P. H. C. and Marx, B. D. (1996). Flexible smoothing with B-splines and penalties. Statistical
Science 11, 89–121.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from survproc.data.design import Term
from survproc.data.special_terms import Penalty
from survproc.engine.arrays import Array
from survproc.engine.linalg import positive_inverse
from survproc.engine.newton import Derivatives
from survproc.errors import DataError
from survproc.models.cox.estimation import Scaling

# How far λ is sought from the value at which penalty and information are alike, on the log scale.
_LOG_RANGE = 18.0
_AIC_GRID = np.arange(12.0, -9.0, -2.0)
_MAX_ROUNDS = 50


def penalised(plain: Derivatives, penalty: Array, beta: Array) -> Derivatives:
    slope = penalty @ beta
    return Derivatives(
        plain.loglik - beta @ slope / 2, plain.score - slope, plain.information + penalty
    )


@dataclass(frozen=True)
class PenaltySet:
    """On the standard scale: each penalty's K, and the columns that count their df together.

    ``blocks`` begins with the columns of each penalty. The other terms follow.
    """

    penalties: tuple[Penalty, ...]
    matrices: list[Array]
    blocks: list[Array]
    width: int

    @classmethod
    def of(
        cls, penalties: Sequence[Penalty], terms: Sequence[Term], scaling: Scaling
    ) -> "PenaltySet":
        every = np.arange(len(scaling.scales))
        columns = {term.name: every[term.columns] for term in terms}
        own = [np.concatenate([columns.pop(name) for name in each.terms]) for each in penalties]
        matrices = []
        for penalty, chosen in zip(penalties, own, strict=True):
            to_original = scaling.to_original[chosen]
            matrices.append(to_original.T @ penalty.matrix(len(chosen)) @ to_original)
        position = np.cumsum(scaling.estimable) - 1
        blocks = [position[b[scaling.estimable[b]]] for b in (*own, *columns.values())]
        return cls(tuple(penalties), matrices, blocks, int(scaling.estimable.sum()))

    def total(self, strengths: Array) -> Array:
        """P = Σ λ K."""
        return sum(map(np.multiply, strengths, self.matrices), np.zeros((self.width, self.width)))

    def usual_strengths(self, information: Array) -> Array:
        """For each penalty, the λ at which it weighs about as much as the data."""
        pairs = zip(self.matrices, self.blocks, strict=False)
        sizes = [(np.diag(information)[block].sum(), np.trace(k)) for k, block in pairs]
        return np.array([data / prior if data > 0 and prior > 0 else 1.0 for data, prior in sizes])

    def degrees(self, curvature: "Curvature", strengths: Array, first: int | None = None) -> Array:
        """The effective degrees of freedom of each block, or of the ``first`` few."""
        cov = positive_inverse(curvature.information + self.total(strengths))
        sampling = cov @ curvature.data_information @ cov
        cells = [np.ix_(block, block) for block in self.blocks[:first]]
        return np.array([np.sum(positive_inverse(cov[c]) * sampling[c]) for c in cells])


class Curvature(Protocol):
    """``information`` lacks P. It exceeds ``data_information`` by what a frailty's law adds."""

    @property
    def information(self) -> Array: ...

    @property
    def data_information(self) -> Array: ...


class Solution(Curvature, Protocol):
    @property
    def loglik(self) -> float: ...

    @property
    def further_df(self) -> float: ...


_Solution = TypeVar("_Solution", bound=Solution)


@dataclass(frozen=True)
class Tuning(Generic[_Solution]):
    """``solve`` fits the model under a penalty P. ``at_start`` is the curvature before any fit."""

    penalties: PenaltySet
    solve: Callable[[Array], _Solution]
    at_start: Curvature

    def run(self) -> tuple[Array, _Solution]:
        """The strengths that the formula asks for, and the fit under them."""
        asked = self.penalties.penalties
        usual = self.penalties.usual_strengths(self.at_start.information)
        strengths = np.array(
            [u if p.strength is None else p.strength for p, u in zip(asked, usual, strict=True)]
        )
        by_aic = [j for j, each in enumerate(asked) if each.strength is None and each.df is None]
        for sweep in range(_MAX_ROUNDS if by_aic else 0):
            before = strengths.copy()
            for j in by_aic:
                strengths[j] = self._best_strength(j, strengths, usual, first=sweep == 0)
            if len(by_aic) == 1 or np.allclose(strengths, before, rtol=0.02, atol=0):
                break
        return self._with_set_degrees(strengths, usual)

    def _with_set_degrees(self, strengths: Array, usual: Array) -> tuple[Array, _Solution]:
        """Find λ from the information, and the information from a fit with that λ, until they agree."""
        wanted = {j: each.df for j, each in enumerate(self.penalties.penalties) if each.df}
        strengths = strengths.copy()
        curvature = self.at_start
        for _ in range(_MAX_ROUNDS):
            before = strengths.copy()
            for j, df in wanted.items():
                strengths[j] = self._strength_for(df, j, curvature, strengths, usual[j])
            curvature = solution = self.solve(self.penalties.total(strengths))
            found = self.penalties.degrees(solution, strengths, len(strengths))
            misses = [abs(found[j] - df) for j, df in wanted.items()]
            if max(misses, default=0.0) < 1e-8 or np.array_equal(strengths, before):
                break
        for j, df in wanted.items():
            if found[j] < df - 0.01:
                raise DataError(
                    f"{self.penalties.penalties[j].source} can have {found[j]:.3g} degrees of freedom "
                    f"in these data, not {df:g}: there are too few values or events. Lower df=."
                )
        return strengths, solution

    def _strength_for(
        self, df: float, j: int, curvature: Curvature, strengths: Array, usual: float
    ) -> float:
        from scipy import optimize

        trial = strengths.copy()

        def excess(log_strength: float) -> float:
            trial[j] = usual * np.exp(log_strength)
            return self.penalties.degrees(curvature, trial, j + 1)[j] - df

        if excess(-_LOG_RANGE) <= 0 or excess(_LOG_RANGE) >= 0:
            return trial[j]
        return usual * np.exp(optimize.brentq(excess, -_LOG_RANGE, _LOG_RANGE, xtol=1e-11))

    def _best_strength(self, j: int, strengths: Array, usual: Array, *, first: bool) -> float:
        """The λ of least AIC: the best of a grid, since there can be several minima, then refined."""
        from scipy import optimize

        trial = strengths.copy()

        def aic(log_strength: float) -> float:
            trial[j] = usual[j] * np.exp(log_strength)
            tuned, solution = self._with_set_degrees(trial, usual)
            df = self.penalties.degrees(solution, tuned).sum() + solution.further_df
            return -2 * solution.loglik + 2 * df

        best = np.log(strengths[j] / usual[j])
        if first:
            values = [aic(_AIC_GRID[0])]
            # Past a clear rise, lighter penalties only lead towards infinite estimates.
            while len(values) < len(_AIC_GRID) and values[-1] < min(values) + 10:
                values.append(aic(_AIC_GRID[len(values)]))
            best = _AIC_GRID[np.argmin(values)]
        bounds = np.clip([best - 2, best + 2], _AIC_GRID[-1], _AIC_GRID[0] + 2)
        found = optimize.minimize_scalar(aic, bounds=bounds, options={"xatol": 1e-3})
        return usual[j] * np.exp(found.x)
