"""`bayes_aft`, and its result."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from survproc.data.paths import read_paths
from survproc.data.reading import read_sample
from survproc.data.sample import Sample
from survproc.data.tables import listing
from survproc.engine.arrays import Array, blocks
from survproc.engine.chains import effective_size, r_hat
from survproc.engine.linalg import positive_inverse
from survproc.engine.multipliers import generator
from survproc.engine.newton import Derivatives
from survproc.errors import DataError, check_alpha, check_choice, check_count
from survproc.models.aft.clock import Clock
from survproc.models.aft.distributional import DistributionFit, Prediction
from survproc.models.aft.estimation import Problem, estimate, search, set_up
from survproc.models.aft.fit import scale_formula
from survproc.models.aft.laws import FAMILIES, Family, canonical_name
from survproc.models.aft.paths import Course, Stretches, quadrature, survival_curves
from survproc.models.aft.posterior import (
    Posterior,
    law_of_draws,
    normal_priors,
    piecewise_problem,
    run_chains,
)
from survproc.results.base import percent, result
from survproc.results.curves import Curves
from survproc.results.intensity import Intensity
from survproc.results.regression import redundancy_note, report
from survproc.results.summary import Summary

_PREDICTION_DRAWS = 1000
_MAX_R_HAT, _MIN_EFFECTIVE = 1.02, 400


def _over_draws(values: Array, alpha: float) -> tuple[Array, ...]:
    """The median, sd and equal-tailed limits along the last axis."""
    with np.errstate(all="ignore"):
        median, lower, upper = np.quantile(
            values, [0.5, alpha / 2, 1 - alpha / 2], axis=-1, method="nearest"
        )
        return median, values.std(axis=-1), lower, upper


@dataclass(frozen=True)
class PosteriorSurvival:
    family: Family
    course: Course
    stretches: Stretches
    draws: Array
    alpha: float

    def _survival(self, times: Array) -> Array:
        hazard = self.course.hazard_function(self.draws, law_of_draws(self.family, self.draws))
        return np.exp(
            -np.maximum(
                self.stretches.total(lambda *at: np.minimum(hazard(*at), 1e100), times), 0.0
            )
        )

    def _by_blocks(self, times: Array) -> Any:
        width = len(self.stretches.curve) * self.draws.shape[1]
        return (
            (part, self._survival(times[:, part]))
            for part in blocks(times.shape[1], width, 1 << 21)
        )

    def values(self, times: Array) -> tuple[Array, ...]:
        parts = [_over_draws(survival, self.alpha) for _, survival in self._by_blocks(times)]
        return tuple(np.concatenate(parts, axis=2))

    def areas(self, horizon: float) -> tuple[Array, sparse.csr_array]:
        nodes, weights = quadrature(horizon)
        areas = sum(
            weights[part] @ s
            for part, s in self._by_blocks(np.tile(nodes, (len(self.stretches.broken), 1)))
        )
        mean = np.mean(areas, axis=1)
        return mean, sparse.csr_array((areas - mean[:, None]) / np.sqrt(self.draws.shape[1]))


@result
class BayesAFTFit(DistributionFit):
    """The result of `bayes_aft`. Predictions are posterior medians with credible intervals.

    Attributes
    ----------
    params, bse : Series
        Posterior means and standard deviations.
    pvalues : Series
        Twice the posterior probability of the less likely sign.
    rhat, ess : Series
        Rank-normalised split R-hat and bulk effective sample size.
    posterior : dict
        Draws of shape (chains, draws) by name, the form that ArviZ reads.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.bayes_aft("Surv(time, status) ~ sex", sp.datasets.load("lung"), progress=False)
    >>> fit.posterior["sex"].shape, round(float(fit.params["sex"]), 1)
    ((32, 500), 0.4)
    """

    _chains: Array
    _priors: tuple[str, ...]

    @property
    def posterior(self) -> dict[str, Array]:
        return {
            n: self._chains[..., j].copy() for j, n in enumerate(self._names) if self._estimable[j]
        }

    @cached_property
    def _convergence(self) -> Array:
        return _convergence(self._chains, self._estimable)

    @property
    def rhat(self) -> pd.Series:
        return self._by_term(self._convergence[0], "rhat")

    @property
    def ess(self) -> pd.Series:
        return self._by_term(self._convergence[1], "ess")

    @cached_property
    def _draws(self) -> Array:
        """An even selection of the draws, one per column."""
        by_step = self._chains.transpose(1, 0, 2).reshape(-1, len(self._names))
        return by_step[np.unique(np.linspace(0, len(by_step) - 1, _PREDICTION_DRAWS).astype(int))].T

    @property
    def _intensity(self) -> Intensity:
        def refuse() -> Array:
            raise DataError(
                "This test needs a point estimate: refit with sp.aft or sp.rank_aft. For a Bayesian "
                "fit, residual_process shows the posterior spread of the residuals."
            )

        return self._smooth_intensity(self._params, lambda params: params, refuse)

    def to_frame(self, *, alpha: float | None = None) -> pd.DataFrame:
        """As for other fits, with credible limits, and columns median, rhat and ess."""
        alpha = self.alpha if alpha is None else alpha
        table, flat = super().to_frame(alpha=alpha), self._chains.reshape(-1, len(self._names))
        rarer = np.minimum((flat > 0).sum(axis=0), (flat < 0).sum(axis=0))
        table["pvalue"] = self._by_term(np.minimum(2 * (rarer + 1) / (len(flat) + 1), 1.0), "")
        for name, level in ("lower", alpha / 2), ("upper", 1 - alpha / 2), ("median", 0.5):
            table[name] = self._by_term(np.quantile(flat, level, axis=0), name)
        return table.assign(rhat=self.rhat, ess=self.ess)

    def _summarise(
        self,
        course: Course,
        function: Prediction,
        keys: Array,
        given: Array,
        intervals: bool,
        positive: bool,
    ) -> tuple[Array, ...]:
        law, found = law_of_draws(self._family, self._draws), np.empty((4, len(given), len(keys)))
        for part in blocks(len(given), len(keys) * self._draws.shape[1], 1 << 18):
            rows = course.take(part)
            with np.errstate(all="ignore"):
                lives = rows.lives(self._draws, law, np.arange(len(rows.x))[:, None], given[part])
                found[:, part] = _over_draws(
                    function(lives, keys[:, None], given[part, None]), self.alpha
                )
        return tuple(found[: 4 if intervals else 1])

    def predict_curves(self, new: Any, id: Any = None, *, given: Any = None) -> Curves:
        """Posterior median survival with credible intervals; see `CoxFit.predict_curves`."""
        paths = read_paths(self._sample, new, id)
        course, stretches = (
            self._course(paths.rows, Clock.of_paths(paths)),
            Stretches.of(paths, self._given_paths(given, paths)),
        )
        function = PosteriorSurvival(self._family, course, stretches, self._draws, self.alpha)
        return survival_curves(self, paths, function, "credible", "Posterior median survival")

    def summary(self) -> Summary:
        level, (chains, draws, _) = percent(self.alpha), self._chains.shape
        table = self.to_frame()[
            ["estimate", "se", "median", "lower", "upper", "rhat", "ess"]
        ].round({"ess": 0})
        table.columns = ["mean", "sd", "median", f"lower {level}", f"upper {level}", "rhat", "ess"]
        notes = [f"{chains} chains of {draws} draws", f"Priors: {'; '.join(self._priors)}"]
        if self.dist == "piecewise":
            knots = ", ".join(f"{knot:.4g}" for knot in self._family.knots)  # type: ignore[attr-defined]
            notes.append(f"log_hazard is that of the mean covariates at, or from, times {knots}")
        title = f"Bayesian accelerated failure time model, {self._family.title} baseline"
        return Summary(title, self._sample.facts(), [table], [*notes, *self._notes])


def _convergence(chains: Array, estimable: Array) -> Array:
    figures = np.full((2, len(estimable)), np.nan)
    for j in np.flatnonzero(estimable & (np.ptp(chains, axis=(0, 1)) > 0)):
        figures[:, j] = r_hat(chains[..., j]), effective_size(chains[..., j])
    return figures


def _checked_priors(priors: Any) -> Mapping[str, Any]:
    if not isinstance(priors, Mapping | None):
        raise DataError('priors= takes a dict such as {"age": stats.norm(0, 1)}.')
    for name, prior in (priors or {}).items():
        try:
            with np.errstate(all="ignore"):
                usable = prior.ppf(0.25) < prior.ppf(0.75) and hasattr(prior, "logpdf")
        except (AttributeError, TypeError):
            usable = False
        if not usable:
            raise DataError(
                f"The prior of {name} must be a frozen distribution with some spread, such as "
                "stats.norm(0, 1)."
            )
    return priors or {}


def _positions(priors: Mapping[str, Any], problem: Problem) -> dict[int, Any]:
    named = zip(problem.names, problem.estimable, strict=True)
    return {j: priors[name] for j, (name, fitted) in enumerate(named) if fitted and name in priors}


def _require_proper(problem: Problem, priors: Mapping[str, Any], piecewise: bool) -> None:
    """Refuse if some parameter with a flat prior still runs away once the others have theirs."""
    model, (precision, moment) = (
        problem.likelihood,
        normal_priors(problem, _positions(priors, problem)),
    )
    if model.family.shape_name:
        precision[-1, -1] += 1

    def penalised(theta: Array) -> Derivatives:
        loglik, score, information = model(theta)
        pull = moment - precision @ theta
        return Derivatives(
            loglik + theta @ (moment + pull) / 2, score + pull, information + precision
        )

    moving = search(penalised, model, np.zeros(len(moment))).moving
    # A piecewise baseline replaces the intercept and scale of the Weibull fit that starts it.
    exempt = {*priors, model.family.shape_name, *(("Intercept", "log_scale") if piecewise else ())}
    loose = [
        n
        for n in np.array(problem.names, dtype=object)[problem.estimable][moving]
        if n not in exempt
    ]
    # The search has centred covariates, so its intercept runs along with any slope.
    loose = [name for name in loose if name != "Intercept"] or loose
    if loose:
        raise DataError(
            f"The likelihood keeps rising in {', '.join(loose)}, so under a flat prior there is no "
            f"posterior. Give a proper one, as in priors={{{loose[-1]!r}: stats.norm(0, 2)}}."
        )


def _describe(prior: Any) -> str:
    settings = [
        *map(str, getattr(prior, "args", ())),
        *(f"{k}={v}" for k, v in getattr(prior, "kwds", {}).items()),
    ]
    return f"{getattr(getattr(prior, 'dist', None), 'name', 'custom')}({', '.join(settings)})"


def _set_up(
    sample: Sample, dist: str, priors: Any, pieces: int | None
) -> tuple[Posterior, Array, Array]:
    """The posterior, and a mode and covariance of the likelihood from which to start."""
    problem = set_up(sample, FAMILIES["weibull" if dist == "piecewise" else dist])
    found = estimate(problem.likelihood)
    if not found.converged:
        _require_proper(problem, priors, dist == "piecewise")
    mode, cov = found.params, positive_inverse(found.information)
    if dist == "piecewise":
        problem, mode, cov = piecewise_problem(sample, problem, found, pieces)
    if not found.converged:
        mode, cov = (
            np.where(
                np.arange(len(mode)) < problem.likelihood.linear,
                0.0,
                mode.clip(-30, 30) * (dist == "piecewise"),
            ),
            np.eye(len(mode)) / 9,
        )
    for name in priors.keys() - problem.names:
        raise DataError(
            f"priors= names {name!r}, but the parameters are {listing(problem.names, 20)}."
        )
    return Posterior(problem, _positions(priors, problem)), mode, cov


def bayes_aft(
    formula: str,
    data: Any,
    *,
    dist: str = "weibull",
    scale: str | None = None,
    priors: Mapping[str, Any] | None = None,
    pieces: int | None = None,
    draws: int = 500,
    warmup: int = 300,
    chains: int | None = None,
    rng: Any = 0,
    progress: bool | None = None,
    weights: Any = None,
    id: Any = None,
    cluster: Any = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
    alpha: float = 0.05,
) -> BayesAFTFit:
    """Sample the posterior of an accelerated failure time model.

    Parameters
    ----------
    formula, data, scale, weights, id, missing, time_unit, timefix
        See `aft`. Weights multiply the log-likelihood. Clusters are refused: a posterior has no
        sandwich.
    dist : str
        Any distribution of `aft`, or "piecewise" for a piecewise-constant baseline hazard.
    pieces : int, optional
        The number of pieces, each with a free hazard. By default there are 100, whose log hazards
        are interpolated between up to six knots; a few large steps make intervals too narrow.
    priors : dict, optional
        Frozen SciPy distributions by parameter name. Other coefficients and log_scale are flat.
        By default a gamma log_shape is normal with sd 3, a generalized gamma shape normal with
        sd 1.5, and piecewise log hazards a random walk with steps of sd 2.
    draws, warmup, chains
        Steps kept and discarded in each chain. There are 32 chains, or four per parameter.
    rng, progress
        A seed or Generator; whether to show a bar (by default after two seconds).

    Examples
    --------
    >>> import survproc as sp
    >>> from scipy import stats
    >>> lung, priors = sp.datasets.load("lung"), {"sex": stats.norm(0, 0.1)}
    >>> fit = sp.bayes_aft("Surv(time, status) ~ sex", lung, priors=priors, progress=False)
    >>> round(float(fit.params["sex"]), 2)
    0.16
    """
    dist = canonical_name(dist)
    check_choice("dist", dist, [*FAMILIES, "piecewise"])
    check_alpha(alpha)
    for name, value, least in (
        ("draws", draws, 8),
        ("warmup", warmup, 8),
        ("pieces", 1 if pieces is None else pieces, 1),
    ):
        check_count(name, value, least)
    if cluster is not None:
        raise DataError(
            "A posterior assumes independent subjects. For clusters use sp.aft(cluster=)."
        )
    sample = read_sample(
        formula,
        data,
        "with intercept",
        weights,
        id,
        None,
        missing,
        time_unit,
        timefix,
        scale_formula(scale),
    )
    sample.require_events("a Bayesian model")
    (posterior, mode, cov), rng = (
        _set_up(sample, dist, _checked_priors(priors), pieces),
        generator(rng),
    )
    chains = max(32, 4 * len(mode)) if chains is None else chains
    check_count("chains", chains, max(2 * len(mode), 4))
    problem = posterior.problem
    found = problem.original(
        run_chains(
            posterior, posterior.initial(mode, cov, chains, rng), warmup, draws, rng, progress
        )
    )

    rhat, ess = _convergence(found, problem.estimable)
    poor = problem.estimable & ((rhat > _MAX_R_HAT) | (ess < _MIN_EFFECTIVE))
    mixing = (
        f"{', '.join(np.array(problem.names)[poor])}: the chains have not mixed (R-hat up to "
        f"{np.nanmax(rhat):.3f}, effective sample size down to {np.nanmin(ess):.0f}). Raise draws "
        "and warmup, or give tighter priors."
    )
    stated = {
        problem.names[j]: _describe(p) for j, p in posterior.priors.items()
    } | posterior.default_priors()
    flat = found.reshape(-1, len(problem.names))
    return BayesAFTFit(
        alpha=alpha,
        converged=not poor.any(),
        dist=dist,
        _family=problem.likelihood.family,
        _sample=sample,
        _robust=False,
        _notes=report(
            redundancy_note(problem.names, problem.estimable), mixing if poor.any() else None
        ),
        _names=problem.names,
        _params=flat.mean(axis=0),
        _cov=np.atleast_2d(np.cov(flat.T)),
        _estimable=problem.estimable,
        _chains=found,
        _priors=(
            *(f"{name} {prior}" for name, prior in stated.items()),
            "otherwise flat" if stated else "flat",
        ),
    )
