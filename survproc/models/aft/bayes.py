"""`bayes_aft`: check the priors, start the chains and run them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from survproc.data.reading import read_sample
from survproc.data.sample import Sample
from survproc.data.tables import listing
from survproc.engine.arrays import Array
from survproc.engine.linalg import positive_inverse
from survproc.engine.multipliers import generator
from survproc.engine.newton import Derivatives
from survproc.errors import DataError, check_alpha, check_choice, check_count
from survproc.models.aft.bayes_result import BayesAFTFit, mixing_figures
from survproc.models.aft.estimation import ScaledLikelihood, estimate, search, set_up
from survproc.models.aft.fit import scale_formula
from survproc.models.aft.laws import FAMILIES, canonical_name
from survproc.models.aft.posterior import (
    Posterior,
    normal_priors,
    piecewise_problem,
    run_chains,
)
from survproc.results.regression import redundancy_note, report

_MAX_R_HAT, _MIN_EFFECTIVE = 1.02, 400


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


def _positions(priors: Mapping[str, Any], scaled: ScaledLikelihood) -> dict[int, Any]:
    named = zip(scaled.names, scaled.estimable, strict=True)
    return {j: priors[name] for j, (name, fitted) in enumerate(named) if fitted and name in priors}


def _require_proper(scaled: ScaledLikelihood, priors: Mapping[str, Any], piecewise: bool) -> None:
    """Refuse if some parameter with a flat prior still runs away once the others have theirs."""
    model, (precision, moment) = (
        scaled.likelihood,
        normal_priors(scaled, _positions(priors, scaled)),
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
        n for n in np.array(scaled.names, dtype=object)[scaled.estimable][moving] if n not in exempt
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
    scaled = set_up(sample, FAMILIES["weibull" if dist == "piecewise" else dist])
    found = estimate(scaled.likelihood)
    if not found.converged:
        _require_proper(scaled, priors, dist == "piecewise")
    mode, cov = found.params, positive_inverse(found.information)
    if dist == "piecewise":
        scaled, mode, cov = piecewise_problem(sample, scaled, found, pieces)
    if not found.converged:
        mode, cov = (
            np.where(
                np.arange(len(mode)) < scaled.likelihood.linear,
                0.0,
                mode.clip(-30, 30) * (dist == "piecewise"),
            ),
            np.eye(len(mode)) / 9,
        )
    for name in priors.keys() - scaled.names:
        raise DataError(
            f"priors= names {name!r}, but the parameters are {listing(scaled.names, 20)}."
        )
    return Posterior(scaled, _positions(priors, scaled)), mode, cov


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
    scaled = posterior.scaled
    found = scaled.original(
        run_chains(
            posterior, posterior.initial(mode, cov, chains, rng), warmup, draws, rng, progress
        )
    )

    rhat, ess = mixing_figures(found, scaled.estimable)
    poor = scaled.estimable & ((rhat > _MAX_R_HAT) | (ess < _MIN_EFFECTIVE))
    mixing = (
        f"{', '.join(np.array(scaled.names)[poor])}: the chains have not mixed (R-hat up to "
        f"{np.nanmax(rhat):.3f}, effective sample size down to {np.nanmin(ess):.0f}). Raise draws "
        "and warmup, or give tighter priors."
    )
    stated = {
        scaled.names[j]: _describe(p) for j, p in posterior.priors.items()
    } | posterior.default_priors()
    flat = found.reshape(-1, len(scaled.names))
    return BayesAFTFit(
        alpha=alpha,
        converged=not poor.any(),
        dist=dist,
        _family=scaled.likelihood.family,
        _sample=sample,
        _robust=False,
        _notes=report(
            redundancy_note(scaled.names, scaled.estimable), mixing if poor.any() else None
        ),
        _names=scaled.names,
        _params=flat.mean(axis=0),
        _cov=np.atleast_2d(np.cov(flat.T)),
        _estimable=scaled.estimable,
        _chains=found,
        _priors=(
            *(f"{name} {prior}" for name, prior in stated.items()),
            "otherwise flat" if stated else "flat",
        ),
    )
