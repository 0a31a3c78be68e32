"""Fit the Cox model. The search runs on covariates centred within strata and scaled."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from survproc.data.sample import Sample
from survproc.engine.arrays import Array, ratio, scatter
from survproc.engine.linalg import independent_columns, positive_inverse, standardise
from survproc.engine.newton import Derivatives, Maximum, Objective, maximise
from survproc.errors import DataError
from survproc.models.cox.exact import ExactLikelihood
from survproc.models.cox.likelihood import PartialLikelihood

# A step may change a linear predictor by this much, or by as much as the largest one so far.
_TRUSTED_CHANGE = 8.0


@dataclass(frozen=True)
class CoxProblem:
    """The standardised likelihood of the estimable columns, and the way back to the user's."""

    likelihood: PartialLikelihood
    exact: bool
    estimable: Array
    centres: Array
    scales: Array
    offset_centres: Array

    @cached_property
    def objective(self) -> Objective:
        return ExactLikelihood.build(self.likelihood) if self.exact else self.likelihood

    @property
    def to_original(self) -> Array:
        """The matrix that takes standardised coefficients to those of all the user's columns."""
        return np.diag(1 / self.scales)[:, self.estimable]

    def standardised(self, x: Array, stratum: Array) -> Array:
        return ((x - self.centres[stratum]) / self.scales)[:, self.estimable]

    def maximise(self, start: Array, max_iter: int, at_start: Derivatives | None = None) -> Maximum:
        return _search(self.objective, self.likelihood, start, max_iter, at_start)


def _search(
    objective: Objective,
    model: PartialLikelihood,
    start: Array,
    max_iter: int,
    at_start: Derivatives | None = None,
) -> Maximum:
    def step_fraction(beta: Array, step: Array) -> float:
        # A wild step for a rare covariate can improve the fit and yet wipe out its information.
        if np.abs(step).sum() * np.sqrt(len(model.x)) < _TRUSTED_CHANGE:
            return 1.0
        change = np.abs(model.x @ step).max()
        if change < _TRUSTED_CHANGE:
            return 1.0
        return min(1.0, max(_TRUSTED_CHANGE, np.abs(model.x @ beta).max()) / change)

    size = float(model.events.sum())
    return maximise(
        objective,
        start,
        size=size,
        at_start=at_start,
        step_fraction=step_fraction,
        max_iter=max_iter,
    )


def set_up(sample: Sample, ties: str) -> tuple[CoxProblem, Derivatives]:
    """The problem without its redundant columns, and its derivatives at zero."""
    weights, stratum, n_strata = sample.weights, sample.stratum, sample.n_strata
    scaled = standardise(sample.x, weights, None if n_strata == 1 else stratum, n_strata)
    offset, offset_centres = sample.offset, np.zeros(n_strata)
    if sample.predictors.offsets:
        offset_centres = ratio(scatter(stratum, n_strata, offset), np.bincount(stratum))
        offset = offset - offset_centres[stratum]
    model = PartialLikelihood.build(sample.risk, scaled.x, weights, offset, efron=ties == "efron")
    width = scaled.x.shape[1]
    problem = CoxProblem(
        model, ties == "exact", np.ones(width, bool), scaled.centres, scaled.scales, offset_centres
    )
    with np.errstate(all="ignore"):
        null = problem.objective(np.zeros(width))
    if not null.is_finite():
        raise DataError(
            "The offset spans too wide a range to exponentiate. It belongs on the log scale."
        )
    # Standardised, a column that varies within risk sets has an information near the event count.
    gross = np.maximum(np.diag(null.information), model.events.sum())
    estimable = independent_columns(null.information, gross)
    if estimable.all():
        return problem, null
    model = replace(model, x=np.ascontiguousarray(model.x[:, estimable]))
    return replace(problem, likelihood=model, estimable=estimable), null.restricted(estimable)


def profile_limits(problem: CoxProblem, maximum: Maximum, column: int, alpha: float) -> list[float]:
    """Where the profile likelihood of a standardised coefficient has fallen far enough."""
    from scipy import optimize

    model, estimate = problem.likelihood, maximum.params[column]
    free = np.arange(len(maximum.params)) != column
    others = replace(model, x=np.ascontiguousarray(model.x[:, free]))
    target = maximum.loglik - special.chdtri(1, alpha) / 2
    start = np.where(maximum.moving, 0.0, maximum.params)[free]

    def excess(value: float) -> float:
        fixed = replace(others, offset=model.offset + value * model.x[:, column])
        return replace(problem, likelihood=fixed).maximise(start, 100).loglik - target

    se = np.sqrt(positive_inverse(maximum.information)[column, column])
    found = []
    for direction in (-1.0, 1.0):
        inner, outer = estimate, estimate + direction * min(2 * se, 1.0)
        unbounded = maximum.moving[column] and direction * estimate > 0
        while not unbounded and (gap := excess(outer)) > 0:
            inner, outer = outer, estimate + 2 * (outer - estimate)
            unbounded = abs(outer) > 1e6
        if unbounded or not np.isfinite(gap):
            found.append(direction * np.inf)
        else:
            found.append(optimize.brentq(excess, inner, outer, xtol=1e-11))
    return found
