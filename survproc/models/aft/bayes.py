"""Sample a posterior: check the priors, start the chains and run them.

References
----------
Ibrahim, J. G., Chen, M.-H. and Sinha, D. (2001). Bayesian Survival Analysis. Springer.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from survproc.data.design import Design
from survproc.data.sample import Sample
from survproc.data.tables import listing
from survproc.engine.arrays import Array
from survproc.engine.chains import effective_size, r_hat
from survproc.engine.linalg import positive_inverse
from survproc.engine.multipliers import Seed, generator
from survproc.engine.newton import Derivatives
from survproc.errors import DataError, check_choice, check_count
from survproc.models.aft.estimation import ScaledLikelihood, estimate, search, set_up
from survproc.models.aft.families import FAMILIES, Family
from survproc.models.aft.piecewise import piecewise_problem
from survproc.models.aft.posterior import Posterior, Prior, normal_priors
from survproc.models.aft.sampler import run_chains
from survproc.results.estimates import Estimates, Specification
from survproc.results.notes import marked_names, redundancy_note, report

_MAX_R_HAT = 1.02
_MIN_EFFECTIVE = 400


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


def _require_proper(
    scaled: ScaledLikelihood, priors: Mapping[str, Prior], design: Design, piecewise: bool
) -> None:
    """Refuse if some parameter with a flat prior still runs away once the others have theirs."""
    likelihood = scaled.likelihood
    precision, moment = normal_priors(scaled, _positions(priors, scaled))
    if likelihood.family.shape_name:
        precision[-1, -1] += 1

    def penalised(theta: Array) -> Derivatives:
        # A normal prior adds θ'm − θ'Pθ / 2, whose gradient is m − Pθ.
        loglik, score, information = likelihood(theta)
        pull = moment - precision @ theta
        log_prior = theta @ (moment + pull) / 2
        return Derivatives(loglik + log_prior, score + pull, information + precision)

    moving = search(penalised, likelihood, np.zeros(len(moment))).moving
    position = np.arange(len(scaled.names))
    is_intercept = position < design.has_intercept
    flat = position < len(position) - likelihood.family.n_shapes
    flat[list(_positions(priors, scaled))] = False
    if piecewise:
        # A piecewise baseline replaces the intercept and scale of the Weibull fit that starts it.
        flat &= ~is_intercept & (position < len(design.names))
    running_away = position[scaled.estimable][moving]
    improper = [j for j in running_away if flat[j]]
    # The search has centred covariates, so its intercept runs along with any slope.
    improper = [j for j in improper if not is_intercept[j]] or improper
    loose = [scaled.names[j] for j in improper]
    if loose:
        example = ", ".join(f"{name!r}: stats.norm(0, 2)" for name in loose)
        raise DataError(
            f"The likelihood keeps rising in {', '.join(loose)}, so under a flat prior there is no "
            f"posterior. Give a proper one, as in priors={{{example}}}."
        )


def _describe(prior: Prior) -> str:
    """A prior as it would be typed, such as norm(0, scale=2)."""
    family = getattr(getattr(prior, "dist", None), "name", "custom")
    positional = [str(value) for value in getattr(prior, "args", ())]
    named = [f"{name}={value}" for name, value in getattr(prior, "kwds", {}).items()]
    return f"{family}({', '.join(positional + named)})"


def _describe_all(posterior: Posterior) -> tuple[str, ...]:
    names = posterior.scaled.names
    stated = {names[j]: _describe(prior) for j, prior in posterior.priors.items()}
    stated |= posterior.default_priors()
    rest = "otherwise flat" if stated else "flat"
    return *(f"{name} {prior}" for name, prior in stated.items()), rest


def _set_up(
    sample: Sample, dist: str, priors: Mapping[str, Prior], pieces: int | None
) -> tuple[Posterior, Array, Array]:
    """The posterior, and a mode and covariance of the likelihood from which to start."""
    piecewise = dist == "piecewise"
    scaled = set_up(sample, FAMILIES["weibull" if piecewise else dist])
    found = estimate(scaled.likelihood)
    if not found.converged:
        _require_proper(scaled, priors, sample.predictors.design, piecewise)
    if piecewise:
        scaled, mode, cov = piecewise_problem(sample, scaled, found, pieces)
    else:
        mode = found.params
        cov = positive_inverse(found.information)
    if not found.converged:
        # There is no mode, so the chains start near zero; only piecewise rates keep their values.
        mode = mode.clip(-30, 30) if piecewise else np.zeros(len(mode))
        mode[: scaled.likelihood.linear] = 0.0
        cov = np.eye(len(mode)) / 9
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


def _mixing_note(chains: Array, scaled: ScaledLikelihood) -> str | None:
    rhat, ess = mixing_figures(chains, scaled.estimable)
    poor = scaled.estimable & ((rhat > _MAX_R_HAT) | (ess < _MIN_EFFECTIVE))
    if not poor.any():
        return None
    return (
        f"{marked_names(scaled.names, poor)}: the chains have not mixed (R-hat up to "
        f"{np.nanmax(rhat):.3f}, effective sample size down to {np.nanmin(ess):.0f}). Raise draws "
        "and warmup, or give tighter priors."
    )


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
    walked = run_chains(
        posterior, walkers, specification.warmup, specification.draws, rng, progress
    )
    chains = scaled.original(walked)

    mixing = _mixing_note(chains, scaled)
    flat = chains.reshape(-1, len(scaled.names))
    estimates = Estimates(
        names=scaled.names,
        params=flat.mean(axis=0),
        cov=np.atleast_2d(np.cov(flat.T)),
        estimable=scaled.estimable,
        converged=mixing is None,
        notes=report(redundancy_note(scaled.names, scaled.estimable), mixing),
    )
    return estimates, Sampled(scaled.likelihood.family, chains, _describe_all(posterior))
