"""`rank_aft`: estimate the coefficients from ranks alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from survproc.data.reading import read_sample
from survproc.data.sample import Sample
from survproc.engine.arrays import Array, gram
from survproc.engine.differences import secant_slope
from survproc.engine.linalg import independent_columns, matrix_root, positive_inverse, standardise
from survproc.engine.nonsmooth import find_crossing, minimise_polyhedral
from survproc.errors import check_alpha, check_choice
from survproc.models.aft.clock import Clock
from survproc.models.aft.estimation import estimate
from survproc.models.aft.laws import FAMILIES
from survproc.models.aft.likelihood import Likelihood
from survproc.models.aft.outcomes import outcomes_of
from survproc.models.aft.rank_scores import GehanLoss, RankEquations
from survproc.models.aft.semiparametric import SemiparametricAFTFit
from survproc.results.regression import infinite_note, redundancy_note, report

# Slopes are taken across this many standard errors: wide enough to smooth the steps.
_SECANT_WIDTH = 1.5


def rank_aft(
    formula: str,
    data: Any,
    *,
    score: str = "gehan",
    weights: Any = None,
    id: Any = None,
    cluster: Any = None,
    robust: bool | None = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
    alpha: float = 0.05,
) -> SemiparametricAFTFit:
    """Fit ``log T = x'β + ε`` with no assumption about the distribution of ε.

    Parameters
    ----------
    formula, data, weights, id, cluster, missing, time_unit, timefix
        See `counting_process`. Each stratum has its own baseline. With ``id``, a subject's rows
        share one accelerated clock, for time-varying covariates and recurrent events.
    score : {"gehan", "logrank"}
        Gehan's weights suit errors near logistic or normal, and have a unique solution for
        right-censored data. Log-rank weights are best for Weibull lives.
    robust, alpha
        See `cox`.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.rank_aft("Surv(cycles, failed) ~ I(1/load - 0.1)", sp.datasets.load("springs"))
    >>> fit.params.round(2).tolist()
    [158.75]
    """
    score = "logrank" if score == "log-rank" else score
    check_choice("score", score, ("gehan", "logrank"))
    check_alpha(alpha)
    sample = read_sample(
        formula, data, "covariates", weights, id, cluster, missing, time_unit, timefix
    )
    return fit_rank(sample, score, sample.wants_robust(robust), alpha)


@dataclass(frozen=True)
class RankStart:
    """Standardised equations, and a parametric fit that gives a start and the size of its error."""

    equations: RankEquations
    estimable: Array
    centres: Array
    to_standard: Array
    offset_centre: float
    beta: Array
    cov: Array
    infinite: Array

    def fields(self, beta: Array, beta_cov: Array) -> dict[str, Any]:
        """The parts of a fit that every semiparametric estimator fills in alike."""
        return {
            "_sample": self.equations.sample,
            "_problem": self.equations,
            "_beta": beta,
            "_beta_cov": beta_cov,
            "_centres": self.centres,
            "_to_standard": self.to_standard,
            "_offset_centre": self.offset_centre,
        }


def prepare(sample: Sample, weighting: str) -> RankStart:
    _ = sample.grid
    sample.require_events("an accelerated failure time model")
    weights, scaled = sample.weights, standardise(sample.x, sample.weights)
    within = scaled.x
    if sample.n_strata > 1:
        within = standardise(sample.x, weights, sample.stratum, sample.n_strata).x
    estimable = independent_columns(gram(within, weights))
    x, offset_centre = np.ascontiguousarray(scaled.x[:, estimable]), float(sample.offset.mean())
    equations = RankEquations(
        sample, x, sample.offset - offset_centre, Clock.of_sample(sample), weighting
    )

    # The log-logistic law has the lightest touch with outliers. Its intercept is dropped after.
    outcomes, stop = outcomes_of(sample, log_time=True), sample.response.stop
    y = np.log(stop[sample.response.event]) - equations.offset[sample.response.event]
    level, spread = (
        np.average(y, weights=weights[sample.response.event]),
        max(float(np.ptp(y)) / 6, 1e-6),
    )
    ones = np.ones((len(sample), 1))
    model = Likelihood(
        FAMILIES["loglogistic"], outcomes, spread * np.hstack([ones, x]), ones,
        equations.offset + level, np.log(spread), weights, equations.clock,
    )  # fmt: skip
    found = estimate(model)
    beta, cov = (
        spread * found.params[1:-1],
        spread**2 * positive_inverse(found.information)[1:-1, 1:-1],
    )
    infinite = found.moving[1:-1] & (not found.moving[-1])
    if not found.converged:
        beta = np.clip(np.nan_to_num(beta), -30 * spread, 30 * spread)
        cov = np.eye(len(beta)) * spread**2 / sample.event_weight
    to_standard = np.diag(1 / scaled.scales)[:, estimable]
    return RankStart(
        equations, estimable, scaled.centres[0], to_standard, offset_centre, beta, cov, infinite
    )


def tie_jump(equations: RankEquations, beta: Array, cov: Array) -> float:
    """By how many of its standard deviations the score jumps at β, where tied times meet."""
    sample, aged = equations.sample, equations.at(beta)
    if len(beta) == 0 or sample.risk.size >= sample.event_weight / 2:
        return 0.0
    scores = sample.unit_totals(aged.row_scores(), frequencies=True)
    jumps = np.array(
        [
            equations.at(beta + d).score - equations.at(beta - d).score
            for d in matrix_root(cov).T / 100
        ]
    )
    return float(np.sqrt(((jumps @ positive_inverse(scores.T @ scores)) * jumps).sum(axis=1).max()))


def sandwich(
    equations: RankEquations, beta: Array, cov: Array, robust: bool, width: float = _SECANT_WIDTH
) -> tuple[Array, Array, bool]:
    """The inverse slope of the score, the covariance, and whether the slope had full rank.

    The slope is a secant on the scale of the error, so it is refined once that is better known.
    """
    if len(beta) == 0:
        return cov, cov, True
    scores = equations.sample.unit_totals(equations.at(beta).row_scores(), frequencies=not robust)
    inverse, regular = np.zeros_like(cov), False
    for _ in range(2):
        directions = width * matrix_root(cov)
        slope = secant_slope(lambda b: equations.at(b).score, beta, directions)
        if np.linalg.matrix_rank(slope @ directions, rtol=1e-8) < len(beta):
            break
        influence = scores @ np.linalg.inv(slope).T
        if not independent_columns(influence.T @ influence).all():
            break
        inverse, cov, regular = np.linalg.inv(slope), influence.T @ influence, True
    return inverse, cov, regular


def fit_rank(sample: Sample, score: str, robust: bool, alpha: float) -> SemiparametricAFTFit:
    start, names = prepare(sample, score), sample.predictors.design.names
    equations, beta, found = start.equations, start.beta, True
    if len(beta) and equations.is_convex:
        inverse = start.cov / np.sqrt(np.diag(start.cov)).mean() / np.sqrt(sample.event_weight)
        beta = minimise_polyhedral(GehanLoss.of(equations), beta, inverse / sample.weights.sum())
    elif len(beta):
        inverse, cov, found = sandwich(equations, beta, start.cov, robust=False)
        beta, crossed = find_crossing(
            lambda b: equations.at(b).score, beta, inverse, matrix_root(cov)
        )
        found = found and crossed
    # A secant that is mostly one jump would make the error look tiny.
    jump = tie_jump(equations, beta, start.cov)
    _, cov, regular = sandwich(equations, beta, start.cov, robust, max(_SECANT_WIDTH, 2 * jump))
    problem_note = infinite_note(np.array(names, dtype=object)[start.estimable][start.infinite])
    if problem_note is None and not (found and regular):
        problem_note = (
            f"{', '.join(names)}: the rank score has no clear zero, so the estimates and their "
            'errors are unreliable. Try score="gehan", fewer terms, or sp.aft.'
        )
    if problem_note is None and jump > 1:
        problem_note = (
            f"{', '.join(names)}: the times are so coarsely tied that the estimate is stuck at a ratio "
            "of two of them, and may be off by several standard errors. Fit them as "
            "Interval(lower, upper) with sp.aft."
        )
    back = start.to_standard
    return SemiparametricAFTFit(
        alpha=alpha,
        converged=problem_note is None,
        method=score,
        _robust=robust,
        _notes=report(redundancy_note(names, start.estimable), problem_note),
        _names=names,
        _params=back @ beta,
        _cov=back @ cov @ back.T,
        _estimable=start.estimable,
        **start.fields(beta, cov),
    )
