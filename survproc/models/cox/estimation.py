"""Fit the Cox model. The search runs on covariates centred within strata and scaled."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from survproc.data.sample import Sample
from survproc.engine.arrays import Array, scatter
from survproc.engine.linalg import independent_columns, positive_inverse, standardise
from survproc.engine.newton import Derivatives, Maximum, Objective, approach, maximise, pilot_rows
from survproc.engine.risksets import RiskSets
from survproc.errors import DataError
from survproc.models.cox.exact import ExactLikelihood
from survproc.models.cox.likelihood import Moments, PartialLikelihood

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


def estimate(sample: Sample, ties: str, max_iter: int) -> tuple[CoxProblem, Maximum]:
    """Drop the redundant columns and maximise over the rest."""
    problem = _standardised_problem(sample, ties)
    start = None if problem.exact else _pilot_start(sample, problem.likelihood)
    if start is not None:
        return problem, problem.maximise(start, max_iter)
    null, estimable = _at_zero(problem.objective, problem.likelihood)
    if not estimable.all():
        model = problem.likelihood
        model = replace(model, x=np.ascontiguousarray(model.x[:, estimable]))
        problem, null = (
            replace(problem, likelihood=model, estimable=estimable),
            null.restricted(estimable),
        )
    return problem, problem.maximise(np.zeros(len(null.score)), max_iter, null)


def _standardised_problem(sample: Sample, ties: str) -> CoxProblem:
    weights, stratum, n_strata = sample.weights, sample.stratum, sample.n_strata
    scaled = standardise(sample.x, weights, None if n_strata == 1 else stratum, n_strata)
    offset, offset_centres = sample.offset, np.zeros(n_strata)
    if sample.predictors.offsets:
        offset_centres = scatter(stratum, n_strata, offset) / np.bincount(stratum)
        offset = offset - offset_centres[stratum]
    model = PartialLikelihood.build(sample.risk, scaled.x, weights, offset, efron=ties == "efron")
    every = np.ones(len(scaled.scales), dtype=bool)
    return CoxProblem(model, ties == "exact", every, scaled.centres, scaled.scales, offset_centres)


def _at_zero(objective: Objective, model: PartialLikelihood) -> tuple[Derivatives, Array]:
    """The derivatives with no effects, and the columns that they show to be estimable."""
    with np.errstate(all="ignore"):
        null = objective(np.zeros(model.x.shape[1]))
    if not null.is_finite():
        raise DataError("The offset is too wide to exponentiate. It belongs on the log scale.")
    # Standardised, a column that varies within risk sets has an information near the event count.
    gross = np.maximum(np.diag(null.information), model.events.sum())
    return null, independent_columns(null.information, gross)


def _pilot_start(sample: Sample, model: PartialLikelihood) -> Array | None:
    """A start at the maximum of large data, if a subsample shows every column to be estimable."""
    wanted = pilot_rows(*model.x.shape)
    if wanted is None:
        return None
    # Small strata are kept whole. The seed is fixed, and only the path of the search depends on it.
    draws = np.random.default_rng(0)
    if 20 * sample.n_strata > wanted:
        rows = np.flatnonzero(
            (draws.random(sample.n_strata) < wanted / len(sample))[sample.stratum]
        )
    else:
        rows = np.sort(draws.integers(len(sample), size=wanted))
    event = sample.response.event[rows]
    if not event.any():
        return None
    risk = RiskSets.build(sample.grid.take(rows), event, sample.stratum[rows], sample.n_strata)
    parts = model.x[rows], model.weights[rows], model.offset[rows]
    pilot = PartialLikelihood.build(risk, *parts, efron=model.ties is not None)
    null, estimable = _at_zero(pilot, pilot)
    if not estimable.all():
        return None
    found = _search(pilot, pilot, np.zeros(len(estimable)), 15, null)
    if not found.converged:
        return None
    information = found.information * model.events.sum() / pilot.events.sum()
    return approach(lambda beta: Moments(model, beta).score, found.params, information)


def profile_limits(problem: CoxProblem, maximum: Maximum, column: int, alpha: float) -> list[float]:
    """Where the profile likelihood of a standardised coefficient has fallen far enough."""
    from scipy import optimize

    model, best = problem.likelihood, maximum.params[column]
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
        inner, outer = best, best + direction * min(2 * se, 1.0)
        unbounded = maximum.moving[column] and direction * best > 0
        while not unbounded and (gap := excess(outer)) > 0:
            inner, outer = outer, best + 2 * (outer - best)
            unbounded = abs(outer) > 1e6
        if unbounded or not np.isfinite(gap):
            found.append(direction * np.inf)
        else:
            found.append(optimize.brentq(excess, inner, outer, xtol=1e-11))
    return found
