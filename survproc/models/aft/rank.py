"""Estimate the coefficients from ranks alone."""

from dataclasses import dataclass, replace

import numpy as np

from survproc.data.clock import Clock
from survproc.data.sample import Sample
from survproc.engine.arrays import Array, gram
from survproc.engine.differences import central_difference, secant_slope
from survproc.engine.linalg import independent_columns, matrix_root, positive_inverse, standardise
from survproc.engine.nonsmooth import find_crossing, minimise_polyhedral
from survproc.engine.sandwich import meat, sandwich
from survproc.models.aft.estimation import estimate
from survproc.models.aft.families import FAMILIES
from survproc.models.aft.likelihood import Likelihood
from survproc.models.aft.outcomes import outcomes_of
from survproc.models.aft.rank_scores import GehanLoss, RankEquations
from survproc.results.estimates import Estimates
from survproc.results.intervals import standard_errors
from survproc.results.notes import infinite_note, redundancy_note, report
from survproc.storage.state import Fields, State

# Slopes are taken across this many standard errors: wide enough to smooth the steps.
_SECANT_WIDTH = 1.5


@dataclass(frozen=True)
class StandardSlopes:
    """The estimable slopes and their covariance, for the columns ``(x − centres) @ to_standard``."""

    beta: Array
    cov: Array
    centres: Array
    to_standard: Array
    offset_centre: float

    def standardised(self, x: Array) -> Array:
        return (x - self.centres) @ self.to_standard

    def state(self) -> State:
        return {
            "beta": self.beta,
            "cov": self.cov,
            "centres": self.centres,
            "to_standard": self.to_standard,
            "offset_centre": self.offset_centre,
        }

    @classmethod
    def from_state(cls, fields: Fields, width: int) -> "StandardSlopes":
        beta = fields.finite("beta", None)
        p = len(beta)
        return cls(
            beta,
            fields.finite("cov", p, p),
            fields.finite("centres", width),
            fields.finite("to_standard", width, p),
            fields.number("offset_centre", -1e300, 1e300),
        )


@dataclass(frozen=True)
class RankStart:
    """Standardised equations, and a parametric fit that gives a start and the size of its error."""

    equations: RankEquations
    estimable: Array
    slopes: StandardSlopes
    infinite: Array


@dataclass(frozen=True)
class RankEstimate:
    estimates: Estimates
    slopes: StandardSlopes
    equations: RankEquations
    cycle_length: int = 1


def _log_logistic_fit(equations: RankEquations) -> tuple[Array, Array, Array]:
    """Slopes, their covariance, and which are infinite. This law is the least moved by outliers."""
    sample = equations.sample
    event = sample.response.event
    outcomes = outcomes_of(sample, log_time=True)
    y = np.log(sample.response.stop[event]) - equations.offset[event]
    level = np.average(y, weights=sample.weights[event])
    spread = max(float(np.ptp(y)) / 6, 1e-6)
    ones = np.ones((len(sample), 1))
    found = estimate(
        Likelihood(
            family=FAMILIES["loglogistic"],
            outcomes=outcomes,
            x=spread * np.hstack([ones, equations.x]),
            s=ones,
            offset=equations.offset + level,
            scale_offset=np.log(spread),
            weights=sample.weights,
            clock=equations.clock,
        )
    )
    # The intercept comes first and the log scale last.
    slopes = slice(1, -1)
    beta = spread * found.params[slopes]
    cov = spread**2 * positive_inverse(found.information)[slopes, slopes]
    if not found.converged:
        # Only a start for the search. What is infinite is reported.
        beta = np.clip(np.nan_to_num(beta), -30 * spread, 30 * spread)
        cov = np.eye(len(beta)) * spread**2 / sample.event_weight
    return beta, cov, found.moving[slopes] & (not found.moving[-1])


def prepare(sample: Sample, weighting: str) -> RankStart:
    sample.require_exact_times()
    sample.require_events("an accelerated failure time model")
    scaled = standardise(sample.x, sample.weights)
    within = scaled.x
    if sample.n_strata > 1:
        within = standardise(sample.x, sample.weights, sample.stratum, sample.n_strata).x
    estimable = independent_columns(gram(within, sample.weights))
    x = np.ascontiguousarray(scaled.x[:, estimable])
    offset_centre = float(sample.offset.mean())
    equations = RankEquations(
        sample, x, sample.offset - offset_centre, Clock.of_sample(sample), weighting
    )
    beta, cov, infinite = _log_logistic_fit(equations)
    to_standard = np.diag(1 / scaled.scales)[:, estimable]
    return RankStart(
        equations,
        estimable,
        StandardSlopes(beta, cov, scaled.centres[0], to_standard, offset_centre),
        infinite,
    )


def tie_jump(equations: RankEquations, beta: Array, cov: Array) -> float:
    """By how many of its standard deviations the score jumps at β, where tied times meet."""
    sample = equations.sample
    if len(beta) == 0 or sample.risk.size >= sample.event_weight / 2:
        return 0.0
    scores = sample.unit_totals(equations.at(beta).row_scores(), frequencies=True)
    steps = matrix_root(cov).T / 100
    jumps = np.array(
        [2 * central_difference(lambda b: equations.at(b).score, beta, step) for step in steps]
    )
    return float(standard_errors(jumps, positive_inverse(meat(scores))).max())


def rank_sandwich(
    equations: RankEquations, beta: Array, cov: Array, robust: bool, width: float = _SECANT_WIDTH
) -> tuple[Array, Array, bool]:
    """The inverse slope of the score, the covariance, and whether the slope had full rank.

    The slope is a secant on the scale of the error, so it is refined once that is better known.
    """
    if len(beta) == 0:
        return cov, cov, True
    scores = equations.sample.unit_totals(equations.at(beta).row_scores(), frequencies=not robust)
    inverse = np.zeros_like(cov)
    regular = False
    for _ in range(2):
        directions = width * matrix_root(cov)
        slope = secant_slope(lambda b: equations.at(b).score, beta, directions)
        if np.linalg.matrix_rank(slope @ directions, rtol=1e-8) < len(beta):
            break
        refined = sandwich(np.linalg.inv(slope), meat(scores))
        if not independent_columns(refined).all():
            break
        inverse = np.linalg.inv(slope)
        cov = refined
        regular = True
    return inverse, cov, regular


def fit_rank(sample: Sample, score: str, robust: bool) -> RankEstimate:
    start = prepare(sample, score)
    equations = start.equations
    beta = start.slopes.beta
    rough_cov = start.slopes.cov
    found = True
    if len(beta) and equations.is_convex:
        inverse = rough_cov / np.sqrt(np.diag(rough_cov)).mean() / np.sqrt(sample.event_weight)
        beta = minimise_polyhedral(GehanLoss.of(equations), beta, inverse / sample.weights.sum())
    elif len(beta):
        inverse, cov, regular = rank_sandwich(equations, beta, rough_cov, robust=False)
        beta, crossed = find_crossing(
            lambda b: equations.at(b).score, beta, inverse, matrix_root(cov)
        )
        found = regular and crossed
    # A secant that is mostly one jump would make the error look tiny.
    jump = tie_jump(equations, beta, rough_cov)
    _, cov, regular = rank_sandwich(
        equations, beta, rough_cov, robust, max(_SECANT_WIDTH, 2 * jump)
    )

    names = sample.predictors.design.names
    trouble = infinite_note(np.array(names, dtype=object)[start.estimable][start.infinite])
    if trouble is None and not (found and regular):
        other_score = "" if score == "gehan" else 'score="gehan", '
        trouble = (
            f"{', '.join(names)}: the rank score has no clear zero, so the estimates and their "
            f"errors are unreliable. Try {other_score}fewer terms or sp.aft."
        )
    if trouble is None and jump > 1:
        trouble = (
            f"{', '.join(names)}: the times are so coarsely tied that the estimate is stuck at a ratio "
            "of two of them, and may be off by several standard errors. Fit them as "
            "Interval(lower, upper) with sp.aft."
        )
    back = start.slopes.to_standard
    estimates = Estimates(
        names=names,
        params=back @ beta,
        cov=back @ cov @ back.T,
        estimable=start.estimable,
        converged=trouble is None,
        notes=report(redundancy_note(names, start.estimable), trouble),
    )
    return RankEstimate(estimates, replace(start.slopes, beta=beta, cov=cov), equations)
