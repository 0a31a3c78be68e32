"""Fit the Cox model. The search runs on covariates centred within strata and scaled."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from survproc.data.sample import Sample
from survproc.engine.arrays import Array, blocks, scatter
from survproc.engine.linalg import independent_columns, positive_inverse, standardise
from survproc.engine.newton import Derivatives, Maximum, Objective, approach, maximise, pilot_rows
from survproc.engine.risksets import RiskSets
from survproc.errors import DataError
from survproc.models.cox.exact import ExactLikelihood
from survproc.models.cox.likelihood import (
    PartialLikelihood,
    RiskSetMoments,
    ScoredRows,
    SplitLikelihood,
)

# A step may change a linear predictor by this much, or by as much as the largest one so far.
_TRUSTED_CHANGE = 8.0


@dataclass(frozen=True)
class Scaling:
    """From the user's columns to the estimable ones, centred within strata and scaled."""

    estimable: Array
    centres: Array
    scales: Array
    offset_centres: Array

    @property
    def to_original(self) -> Array:
        """The matrix that takes standardised coefficients to those of all the user's columns."""
        return np.diag(1 / self.scales)[:, self.estimable]

    def apply(self, x: Array, offset: Array, stratum: Array) -> tuple[Array, Array]:
        scaled = np.empty((len(x), int(self.estimable.sum())))
        for rows in blocks(*x.shape):
            centres = self.centres if len(self.centres) == 1 else self.centres[stratum[rows]]
            scaled[rows] = ((x[rows] - centres) / self.scales)[:, self.estimable]
        return scaled, offset - self.offset_centres[stratum]


@dataclass(frozen=True)
class CoxObjective:
    likelihood: PartialLikelihood
    exact: bool

    @cached_property
    def objective(self) -> Any:
        if self.exact:
            return ExactLikelihood.build(self.likelihood)
        return SplitLikelihood.in_blocks(self.likelihood) or self.likelihood

    def __getstate__(self) -> dict[str, Any]:
        return {"likelihood": self.likelihood, "exact": self.exact}

    def maximise(self, start: Array, max_iter: int, at_start: Derivatives | None = None) -> Maximum:
        return search(self.objective, self.likelihood, start, max_iter, at_start)

    def unit_scores(self, sample: Sample, beta: Array) -> Array:
        """The score of each independent unit."""
        objective = self.objective
        if not isinstance(objective, SplitLikelihood):
            return sample.unit_totals(RiskSetMoments(self.likelihood, beta).scores())
        steps, scores = objective.steps(beta), np.empty_like(self.likelihood.x)
        for rows in blocks(len(scores), 1, max(1 << 13, 2 * len(steps.hazard))):
            scores[rows] = ScoredRows(self.likelihood.take(rows), beta, 0.0).scores(steps)
        return sample.unit_totals(scores)


def search(
    objective: Objective,
    model: PartialLikelihood,
    start: Array,
    max_iter: int,
    at_start: Derivatives | None = None,
) -> Maximum:
    """Newton's method, with steps limited by what they do to the rows of ``model``."""

    def step_fraction(beta: Array, step: Array) -> float:
        # A wild step for a rare covariate can improve the fit and yet wipe out its information.
        if np.abs(step).sum() * np.sqrt(len(model.x)) < _TRUSTED_CHANGE:
            return 1.0
        change = np.abs(model.x @ step).max()
        if change < _TRUSTED_CHANGE:
            return 1.0
        return min(1.0, max(_TRUSTED_CHANGE, np.abs(model.x @ beta).max()) / change)

    size = float(model.slots.events.sum())
    return maximise(
        objective,
        start,
        size=size,
        at_start=at_start,
        step_fraction=step_fraction,
        max_iter=max_iter,
    )


def estimate(sample: Sample, ties: str, max_iter: int) -> tuple[CoxObjective, Scaling, Maximum]:
    """Drop the redundant columns and maximise over the rest."""
    model, scaling = standardised_likelihood(sample, ties)
    problem, rows = CoxObjective(model, ties == "exact"), _pilot_rows(sample)
    if rows is not None and not problem.exact:
        risk = RiskSets.build(
            sample.grid.take(rows),
            sample.response.event[rows],
            sample.stratum[rows],
            sample.n_strata,
        )
        pilot = PartialLikelihood.build(
            risk, model.x[rows], model.weights[rows], model.offset[rows], efron=ties == "efron"
        )
        start = pilot_start(pilot, problem.objective.score, sample.event_weight)
        if start is not None:
            return problem, scaling, problem.maximise(start, max_iter)
    null, estimable = at_zero(problem.objective, len(scaling.scales), sample.event_weight)
    if not estimable.all():
        model = replace(model, x=np.ascontiguousarray(model.x[:, estimable]))
        problem, scaling = replace(problem, likelihood=model), replace(scaling, estimable=estimable)
    return (
        problem,
        scaling,
        problem.maximise(np.zeros(estimable.sum()), max_iter, null.restricted(estimable)),
    )


def standardised_likelihood(sample: Sample, ties: str) -> tuple[PartialLikelihood, Scaling]:
    weights, stratum, n_strata = sample.weights, sample.stratum, sample.n_strata
    scaled = standardise(sample.x, weights, None if n_strata == 1 else stratum, n_strata)
    offset, offset_centres = sample.offset, np.zeros(n_strata)
    if sample.predictors.offsets:
        offset_centres = scatter(stratum, n_strata, offset) / np.bincount(stratum)
        offset = offset - offset_centres[stratum]
    model = PartialLikelihood.build(sample.risk, scaled.x, weights, offset, efron=ties == "efron")
    return model, Scaling(
        np.ones(len(scaled.scales), dtype=bool), scaled.centres, scaled.scales, offset_centres
    )


def at_zero(objective: Objective, width: int, events: float) -> tuple[Derivatives, Array]:
    """The derivatives with no effects, and the columns that they show to be estimable."""
    with np.errstate(all="ignore"):
        null = objective(np.zeros(width))
    if not null.is_finite():
        raise DataError("The offset is too wide to exponentiate. It belongs on the log scale.")
    # Standardised, a column that varies within risk sets has an information near the event count.
    return null, independent_columns(
        null.information, np.maximum(np.diag(null.information), events)
    )


def _pilot_rows(sample: Sample) -> Array | None:
    """A subsample of large data. The seed is fixed, and only the path of the search depends on it."""
    wanted = pilot_rows(*sample.x.shape)
    if wanted is None:
        return None
    draws = np.random.default_rng(0)
    if 20 * sample.n_strata > wanted:
        # Small strata are kept whole.
        return np.flatnonzero(
            (draws.random(sample.n_strata) < wanted / len(sample))[sample.stratum]
        )
    return np.sort(draws.integers(len(sample), size=wanted))


def pilot_start(
    pilot: PartialLikelihood, score: Callable[[Array], Array], events: float
) -> Array | None:
    """A start at the maximum of all the data, if a pilot shows every column to be estimable."""
    own_events = pilot.slots.events.sum()
    if not own_events or not pilot.x.size:
        return None
    null, estimable = at_zero(pilot, pilot.x.shape[1], own_events)
    if not estimable.all():
        return None
    found = search(pilot, pilot, np.zeros(len(estimable)), 15, null)
    return (
        approach(score, found.params, found.information * events / own_events)
        if found.converged
        else None
    )


def profile_limits(
    problem: CoxObjective, maximum: Maximum, column: int, alpha: float
) -> list[float]:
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
