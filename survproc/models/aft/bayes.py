"""Sample a posterior: check the priors, start the chains and run them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from survproc.data.sample import Sample
from survproc.data.tables import listing
from survproc.engine.arrays import Array
from survproc.engine.chains import effective_size, r_hat
from survproc.engine.linalg import positive_inverse
from survproc.engine.multipliers import Seed, generator
from survproc.engine.newton import Derivatives
from survproc.errors import DataError, check_choice, check_count
from survproc.models.aft.estimation import ScaledLikelihood, estimate, search, set_up
from survproc.models.aft.laws import FAMILIES, Family
from survproc.models.aft.piecewise import piecewise_problem
from survproc.models.aft.posterior import Posterior, Prior, normal_priors
from survproc.models.aft.sampler import run_chains
from survproc.results.estimates import Estimates, Specification
from survproc.results.notes import marked_names, redundancy_note, report

_MAX_R_HAT, _MIN_EFFECTIVE = 1.02, 400


def _checked_priors(priors: Mapping[str, Prior] | None) -> Mapping[str, Prior]:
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


def _positions(priors: Mapping[str, Prior], scaled: ScaledLikelihood) -> dict[int, Prior]:
    named = zip(scaled.names, scaled.estimable, strict=True)
    return {j: priors[name] for j, (name, fitted) in enumerate(named) if fitted and name in priors}


def _require_proper(scaled: ScaledLikelihood, priors: Mapping[str, Prior], piecewise: bool) -> None:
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


def _describe(prior: Prior) -> str:
    settings = [
        *map(str, getattr(prior, "args", ())),
        *(f"{k}={v}" for k, v in getattr(prior, "kwds", {}).items()),
    ]
    return f"{getattr(getattr(prior, 'dist', None), 'name', 'custom')}({', '.join(settings)})"


def _set_up(
    sample: Sample, dist: str, priors: Mapping[str, Prior], pieces: int | None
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


def mixing_figures(chains: Array, estimable: Array) -> Array:
    """A row of R-hats and one of effective sample sizes."""
    figures = np.full((2, len(estimable)), np.nan)
    for j in np.flatnonzero(estimable & (np.ptp(chains, axis=(0, 1)) > 0)):
        figures[:, j] = r_hat(chains[..., j]), effective_size(chains[..., j])
    return figures


@dataclass(frozen=True, kw_only=True)
class BayesSpecification(Specification):
    dist: str = "weibull"
    pieces: int | None = None
    draws: int = 500
    warmup: int = 300
    chains: int | None = None

    def __post_init__(self) -> None:
        check_choice("dist", self.dist, [*FAMILIES, "piecewise"])
        super().__post_init__()
        check_count("draws", self.draws, 8)
        check_count("warmup", self.warmup, 8)
        if self.pieces is not None:
            check_count("pieces", self.pieces)


@dataclass(frozen=True)
class Sampled:
    """``chains`` has the shape (chains, draws, parameters); ``priors`` describes them in words."""

    family: Family
    chains: Array
    priors: tuple[str, ...]


def sample_posterior(
    sample: Sample,
    specification: BayesSpecification,
    priors: Mapping[str, Prior] | None,
    rng: Seed,
    progress: bool | None,
) -> tuple[Estimates, Sampled]:
    sample.require_events("a Bayesian model")
    posterior, mode, cov = _set_up(
        sample, specification.dist, _checked_priors(priors), specification.pieces
    )
    rng = generator(rng)
    count = max(32, 4 * len(mode)) if specification.chains is None else specification.chains
    check_count("chains", count, max(2 * len(mode), 4))
    scaled = posterior.scaled
    walkers = posterior.initial(mode, cov, count, rng)
    chains = scaled.original(
        run_chains(posterior, walkers, specification.warmup, specification.draws, rng, progress)
    )

    rhat, ess = mixing_figures(chains, scaled.estimable)
    poor = scaled.estimable & ((rhat > _MAX_R_HAT) | (ess < _MIN_EFFECTIVE))
    mixing = None
    if poor.any():
        mixing = (
            f"{marked_names(scaled.names, poor)}: the chains have not mixed (R-hat up to "
            f"{np.nanmax(rhat):.3f}, effective sample size down to {np.nanmin(ess):.0f}). Raise draws "
            "and warmup, or give tighter priors."
        )
    flat = chains.reshape(-1, len(scaled.names))
    estimates = Estimates(
        names=scaled.names,
        params=flat.mean(axis=0),
        cov=np.atleast_2d(np.cov(flat.T)),
        estimable=scaled.estimable,
        converged=not poor.any(),
        notes=report(redundancy_note(scaled.names, scaled.estimable), mixing),
    )
    stated = {scaled.names[j]: _describe(prior) for j, prior in posterior.priors.items()}
    stated |= posterior.default_priors()
    described = (
        *(f"{name} {prior}" for name, prior in stated.items()),
        "otherwise flat" if stated else "flat",
    )
    return estimates, Sampled(scaled.likelihood.family, chains, described)
