"""Fit the Cox model. The search runs on covariates centred within strata and scaled."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from survproc.data.sample import Sample
from survproc.engine.arrays import Array, blocks, scatter
from survproc.engine.deferred import special
from survproc.engine.linalg import independent_columns, positive_inverse, standardise
from survproc.engine.newton import (
    MAX_ITER,
    Derivatives,
    Maximum,
    Objective,
    approach,
    maximise,
    pilot_rows,
)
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
_PILOT_MAX_ITER = 15
# A profile limit for a standardised coefficient that lies beyond this counts as infinite.
_FARTHEST_LIMIT = 1e6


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
        """The standardised covariates and the centred offset of some rows."""
        scaled = np.empty((len(x), int(self.estimable.sum())))
        for rows in blocks(*x.shape):
            centres = self.centres if len(self.centres) == 1 else self.centres[stratum[rows]]
            scaled[rows] = ((x[rows] - centres) / self.scales)[:, self.estimable]
        return scaled, offset - self.offset_centres[stratum]


@dataclass(frozen=True)
class CoxObjective:
    """The rows of a fit, and the form of the likelihood that is maximised over them."""

    likelihood: PartialLikelihood
    exact: bool

    @cached_property
    def objective(self) -> ExactLikelihood | SplitLikelihood | PartialLikelihood:
        if self.exact:
            return ExactLikelihood.build(self.likelihood)
        return SplitLikelihood.in_blocks(self.likelihood) or self.likelihood

    def maximise(self, start: Array, max_iter: int, at_start: Derivatives | None = None) -> Maximum:
        return search(self.objective, self.likelihood, start, max_iter, at_start)

    def unit_scores(self, sample: Sample, beta: Array) -> Array:
        """The score of each independent unit, for the robust variance.

        References
        ----------
        Lin, D. Y. and Wei, L. J. (1989). The robust inference for the Cox proportional hazards
        model. Journal of the American Statistical Association 84, 1074–1078.
        """
        if not isinstance(self.objective, SplitLikelihood):
            return sample.unit_totals(RiskSetMoments(self.likelihood, beta).scores())
        steps = self.objective.steps(beta)
        scores = np.empty_like(self.likelihood.x)
        # Every block sums over all the slots, so it should have more rows than there are slots.
        block_rows = max(1 << 13, 2 * len(steps.hazard))
        for rows in blocks(len(scores), 1, block_rows):
            scores[rows] = ScoredRows(self.likelihood.take(rows), beta, shift=0.0).scores(steps)
        return sample.unit_totals(scores)


def estimate(sample: Sample, ties: str, max_iter: int) -> tuple[CoxObjective, Scaling, Maximum]:
    """Drop the redundant columns and maximise the partial likelihood over the rest.

    References
    ----------
    Cox, D. R. (1975). Partial likelihood. Biometrika 62, 269–276.
    """
    model, scaling = standardised_likelihood(sample, ties)
    cox = CoxObjective(model, exact=ties == "exact")

    rows = _pilot_rows(sample)
    if rows is not None and not isinstance(cox.objective, ExactLikelihood):
        pilot = _subsample(model, sample, rows, efron=ties == "efron")
        start = pilot_start(pilot, cox.objective.score, sample.event_weight)
        if start is not None:
            return cox, scaling, cox.maximise(start, max_iter)

    null, estimable = at_zero(cox.objective, len(scaling.scales), sample.event_weight)
    if not estimable.all():
        model = keep_columns(model, estimable)
        cox = replace(cox, likelihood=model)
        scaling = replace(scaling, estimable=estimable)
    maximum = cox.maximise(np.zeros(estimable.sum()), max_iter, null.restricted(estimable))
    return cox, scaling, maximum


def standardised_likelihood(sample: Sample, ties: str) -> tuple[PartialLikelihood, Scaling]:
    """The likelihood of all the columns. Centring within strata leaves its value unchanged."""
    stratum = sample.stratum
    n_strata = sample.n_strata
    scaled = standardise(sample.x, sample.weights, None if n_strata == 1 else stratum, n_strata)
    offset = sample.offset
    offset_centres = np.zeros(n_strata)
    if sample.predictors.offsets:
        offset_centres = scatter(stratum, n_strata, offset) / np.bincount(stratum)
        offset = offset - offset_centres[stratum]
    efron = ties == "efron"
    model = PartialLikelihood.build(sample.risk, scaled.x, sample.weights, offset, efron=efron)
    every_column = np.ones(len(scaled.scales), dtype=bool)
    return model, Scaling(every_column, scaled.centres, scaled.scales, offset_centres)


def keep_columns(model: PartialLikelihood, columns: Array) -> PartialLikelihood:
    return replace(model, x=np.ascontiguousarray(model.x[:, columns]))


def at_zero(objective: Objective, width: int, events: float) -> tuple[Derivatives, Array]:
    """The derivatives with no effects, and the columns that they show to be estimable."""
    with np.errstate(all="ignore"):
        null = objective(np.zeros(width))
    if not null.is_finite():
        raise DataError("The offset is too wide to exponentiate. It belongs on the log scale.")
    # Standardised, a column that varies within risk sets has an information near the event count.
    usual_information = np.maximum(np.diag(null.information), events)
    return null, independent_columns(null.information, usual_information)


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
        # Unit variance keeps |x| below √n, which clears most steps without a pass over the rows.
        if np.abs(step).sum() * np.sqrt(len(model.x)) < _TRUSTED_CHANGE:
            return 1.0
        change = np.abs(model.x @ step).max()
        if change < _TRUSTED_CHANGE:
            return 1.0
        allowed = max(_TRUSTED_CHANGE, np.abs(model.x @ beta).max())
        return min(1.0, allowed / change)

    return maximise(
        objective,
        start,
        size=float(model.slots.events.sum()),
        at_start=at_start,
        step_fraction=step_fraction,
        max_iter=max_iter,
    )


def _pilot_rows(sample: Sample) -> Array | None:
    """A subsample of large data. The seed is fixed, and only the path of the search depends on it."""
    wanted = pilot_rows(*sample.x.shape)
    if wanted is None:
        return None
    rng = np.random.default_rng(0)
    if 20 * sample.n_strata > wanted:
        # Small strata are kept whole.
        kept_strata = rng.random(sample.n_strata) < wanted / len(sample)
        return np.flatnonzero(kept_strata[sample.stratum])
    return np.sort(rng.integers(len(sample), size=wanted))


def _subsample(
    model: PartialLikelihood, sample: Sample, rows: Array, *, efron: bool
) -> PartialLikelihood:
    """The likelihood of some rows on their own, with slots at their events alone."""
    risk = RiskSets.build(
        sample.grid.take(rows), sample.response.event[rows], sample.stratum[rows], sample.n_strata
    )
    return PartialLikelihood.build(
        risk, model.x[rows], model.weights[rows], model.offset[rows], efron=efron
    )


def pilot_start(
    pilot: PartialLikelihood, score: Callable[[Array], Array], events: float
) -> Array | None:
    """A start at the maximum of all the data, if a pilot shows every column to be estimable."""
    pilot_events = pilot.slots.events.sum()
    if not pilot_events or not pilot.x.size:
        return None
    width = pilot.x.shape[1]
    null, estimable = at_zero(pilot, width, pilot_events)
    if not estimable.all():
        return None
    maximum = search(pilot, pilot, np.zeros(width), _PILOT_MAX_ITER, null)
    if not maximum.converged:
        return None
    # Information grows in proportion to the events.
    return approach(score, maximum.params, maximum.information * events / pilot_events)


def profile_limits(cox: CoxObjective, maximum: Maximum, column: int, alpha: float) -> list[float]:
    """The two values of a standardised coefficient at which 2 (ℓ̂ − profile ℓ) = χ²₁(1 − α)."""
    from scipy import optimize

    model = cox.likelihood
    best = maximum.params[column]
    free = np.arange(len(maximum.params)) != column
    others = keep_columns(model, free)
    start = np.where(maximum.moving, 0.0, maximum.params)[free]
    cutoff = maximum.loglik - special.chdtri(1, alpha) / 2
    se = np.sqrt(positive_inverse(maximum.information)[column, column])

    def above_cutoff(value: float) -> float:
        # A coefficient that is held fixed is an offset.
        held = replace(others, offset=model.offset + value * model.x[:, column])
        return replace(cox, likelihood=held).maximise(start, MAX_ITER).loglik - cutoff

    def limit(direction: float) -> float:
        unbounded = direction * np.inf
        if maximum.moving[column] and direction * best > 0:
            return unbounded
        # Double the distance until the limit is bracketed.
        inner = best
        outer = best + direction * min(2 * se, 1.0)
        while (height := above_cutoff(outer)) > 0:
            inner = outer
            outer = best + 2 * (outer - best)
            if abs(outer) > _FARTHEST_LIMIT:
                return unbounded
        if not np.isfinite(height):
            return unbounded
        return optimize.brentq(above_cutoff, inner, outer, xtol=1e-11)

    return [limit(-1.0), limit(1.0)]
