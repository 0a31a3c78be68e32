"""The posterior of an accelerated failure time model, and its sampling with emcee."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, special

from survproc.data.sample import Sample
from survproc.engine.arrays import Array
from survproc.engine.linalg import matrix_root, positive_inverse
from survproc.engine.multipliers import tracked
from survproc.engine.newton import Maximum
from survproc.errors import DataError
from survproc.models.aft.clock import Ageing
from survproc.models.aft.estimation import ScaledLikelihood
from survproc.models.aft.laws import Family, Law
from survproc.models.aft.outcomes import bounds

_SHAPE_PRIOR_SD = {"shape": 1.5, "log_shape": 3.0}
_RANDOM_WALK_SD = 2.0
_SMALL_STEPS = 100
_PROPOSAL_DF = 6


@dataclass(frozen=True)
class Piecewise(Law):
    """The log of a life whose hazard is constant between ``cuts``; one column per draw."""

    cuts: Array
    log_hazards: Array

    def _pick(self, table: Array, piece: Array) -> Array:
        return table[piece] if table.ndim == 1 else table[piece, np.arange(table.shape[1])]

    @cached_property
    def _accrued(self) -> Array:
        steps = (np.exp(self.log_hazards[:-1]).T * np.diff(self.cuts)).T
        return np.concatenate([np.zeros_like(self.log_hazards[:1]), np.cumsum(steps, axis=0)])

    def _piece(self, z: Array) -> Array:
        return np.searchsorted(self.cuts[1:], np.exp(z))

    def logsf(self, z: Array) -> Array:
        return self._logsf(z, self._piece(z))

    def _logsf(self, z: Array, piece: Array) -> Array:
        rate = self._pick(np.exp(self.log_hazards), piece)
        return -self._pick(self._accrued, piece) - rate * (np.exp(z) - self.cuts[piece])

    def log_hazard(self, z: Array) -> Array:
        return self._pick(self.log_hazards, self._piece(z)) + z

    def logpdf(self, z: Array) -> Array:
        piece = self._piece(z)
        return self._pick(self.log_hazards, piece) + z + self._logsf(z, piece)

    def quantile(self, logsf: Array) -> Array:
        accrued = self._accrued
        piece = np.sum([-logsf > level for level in accrued], axis=0) - 1
        rate = self._pick(np.exp(self.log_hazards), piece)
        return np.log(self.cuts[piece] + (-logsf - self._pick(accrued, piece)) / rate)

    def tail_area(self, z: Array, growth: Array) -> Array:
        age, area, edges = np.exp(z), np.zeros_like(z), np.append(self.cuts, np.inf)
        for low, high, rate in zip(edges[:-1], edges[1:], np.exp(self.log_hazards), strict=True):
            begin = np.maximum(age, low)
            reach = np.exp(self.logsf(np.log(begin)) - self.logsf(z))
            area += reach * -np.expm1(-rate * np.maximum(high - begin, 0.0)) / rate
        return area / age

    def log_mgf(self, s: Array) -> Array:
        """The log mean: in this model the scale s is always one."""
        rates, widths = np.exp(self.log_hazards), np.diff(self.cuts, append=np.inf)
        areas = np.exp(-self._accrued) * -np.expm1(-(rates.T * widths).T) / rates
        return np.log(areas.sum(axis=0)) + 0 * s


@dataclass(frozen=True)
class PiecewiseFamily(Family):
    """``basis`` takes the log hazards at the ``knots`` to those of the pieces."""

    cuts: Any = None
    knots: Any = None
    basis: Any = None

    @property
    def n_shapes(self) -> int:
        return len(self.knots)

    def law_at(self, shape: Array) -> Law:
        return Piecewise(self.cuts, self.basis @ shape)


@dataclass(frozen=True)
class _LawPerDraw(Law):
    """A law whose shape differs along the last axis."""

    laws: list[Law]

    def _each(self, method: str, *arguments: Array) -> Array:
        *arrays, _ = np.broadcast_arrays(*arguments, np.zeros(len(self.laws)))
        columns = (
            getattr(law, method)(*(a[..., j] for a in arrays)) for j, law in enumerate(self.laws)
        )
        return np.stack(list(columns), axis=-1)

    def tail_area(self, z: Array, growth: Array) -> Array:
        return self._each("tail_area", z, growth)

    def logpdf(self, z: Array) -> Array:
        return self._each("logpdf", z)

    def logsf(self, z: Array) -> Array:
        return self._each("logsf", z)

    def logcdf(self, z: Array) -> Array:
        return self._each("logcdf", z)

    def quantile(self, logsf: Array) -> Array:
        return self._each("quantile", logsf)

    def log_mgf(self, s: Array) -> Array:
        return self._each("log_mgf", s)


def law_of_draws(family: Family, params: Array) -> Law:
    """``params`` has one column per draw."""
    shapes = params[len(params) - family.n_shapes :]
    if family.shape_name is None:
        return family.law_at(shapes)
    return _LawPerDraw([family.law_at(shape) for shape in shapes.T])


def _pieces(ages: Array, weights: Array, pieces: int | None) -> PiecewiseFamily:
    """Place the steps of the hazard by the ages at the events.

    Each time an event crosses a step the likelihood jumps, and a few large steps make it so rough
    that the posterior of β is too narrow. So by default the steps are many and small: their log
    hazards lie on a broken line through a few knots.
    """
    count = pieces or int(np.clip(np.sqrt(weights.sum()) / 2, 2, 6))
    levels = np.arange(count) / count if pieces else np.linspace(0, 1, count)
    knots = np.unique(np.quantile(ages, levels, weights=weights, method="inverted_cdf"))
    if pieces or len(knots) == 1:
        # Cuts just past the events keep the start off the jumps of the likelihood.
        cuts = knots = np.append(0.0, knots[1:][knots[1:] < ages.max()] * (1 + 1e-6))
        basis = np.eye(len(cuts))
    else:
        middles = np.linspace(np.log(knots[0]), np.log(knots[-1]), _SMALL_STEPS)
        cuts = np.append(0.0, np.exp((middles[1:] + middles[:-1]) / 2))
        basis = np.column_stack(
            [np.interp(middles, np.log(knots), unit) for unit in np.eye(len(knots))]
        )
    return PiecewiseFamily(
        "Piecewise-exponential", Piecewise, free_scale=False, cuts=cuts, knots=knots, basis=basis
    )


def piecewise_problem(
    sample: Sample, weibull: ScaledLikelihood, found: Maximum, pieces: int | None
) -> tuple[ScaledLikelihood, Array, Array]:
    """Swap a Weibull fit's intercept and scale for hazards; also a start and its covariance.

    The baseline is that of the mean covariates.
    """
    model, p = weibull.likelihood, weibull.likelihood.x.shape[1]
    if model.s.shape[1] > 1 or not sample.predictors.design.has_intercept:
        raise DataError('dist="piecewise" has one baseline: drop strata(), scale= and "- 1".')
    level = float(np.average(model.offset - sample.offset, weights=sample.weights))
    slopes, offset = model.x[:, 1:], model.offset - level
    ageing = Ageing.of(model.clock, slopes @ found.params[1:p] + offset)
    lower, upper = bounds(sample, log_time=True)
    ended, every = np.isfinite(upper), slice(None)
    stop = ageing.age(every, np.where(ended, (np.maximum(lower, 0) + upper) / 2, lower))
    start = 0 * stop if sample.response.start is None else ageing.age(every, sample.response.start)
    events = sample.weights[ended]
    family = _pieces(stop[ended], events, pieces)
    cuts, basis = family.cuts, family.basis
    exposure = (
        np.diff([sample.weights @ np.clip(edge, start, stop) for edge in (*cuts, np.inf)]) @ basis
    )
    counts = np.bincount(np.searchsorted(cuts[1:], stop[ended]), events, len(cuts)) @ basis + 0.5
    guess = np.log(counts / np.maximum(exposure, exposure.max() * 1e-9))

    width = sample.x.shape[1]
    # The intercept is no parameter here: it follows from the slopes, so that x'β is centred.
    to_original = linalg.block_diag(weibull.to_original[:width, 1:p], np.eye(len(guess)))
    origin = np.concatenate([weibull.origin[:width], np.zeros(len(guess))])
    origin[0] -= level
    names = (*weibull.names[:width], *(f"log_hazard[{j}]" for j in range(len(guess))))
    estimable = np.append(weibull.estimable[:width], np.ones(len(guess), dtype=bool))
    likelihood = replace(
        model, family=family, x=slopes, s=model.s[:, :0], offset=offset, scale_offset=0.0
    )
    cov = linalg.block_diag(positive_inverse(found.information)[1:p, 1:p], np.diag(1 / counts))
    return (
        ScaledLikelihood(likelihood, names, estimable, origin, to_original),
        np.append(found.params[1:p], guess),
        cov,
    )


def normal_priors(scaled: ScaledLikelihood, priors: dict[int, Any]) -> tuple[Array, Array]:
    """The precision in θ, and precision × mean, of normal laws that match the priors' quantiles."""
    rows = scaled.to_original[list(priors)]
    low, middle, high = np.reshape(
        [p.ppf(special.ndtr([-1, 0, 1])) for p in priors.values()], (-1, 3)
    ).T
    weighted = rows.T * (2 / (high - low)) ** 2
    return weighted @ rows, weighted @ (middle - scaled.origin[list(priors)])


@dataclass(frozen=True)
class Posterior:
    """``priors`` maps positions among the user's parameters to frozen SciPy distributions."""

    scaled: ScaledLikelihood
    priors: dict[int, Any]

    def default_priors(self) -> dict[str, str]:
        """In words, the priors that apply where the user gave none."""
        family, last = self.scaled.likelihood.family, len(self.scaled.names) - 1
        if isinstance(family, PiecewiseFamily) and not any(
            last - j in self.priors for j in range(family.n_shapes)
        ):
            return {"log_hazard": f"a random walk with normal steps of sd {_RANDOM_WALK_SD:g}"}
        if family.shape_name and last not in self.priors:
            return {
                family.shape_name: f"normal with mean 0 and sd {_SHAPE_PRIOR_SD[family.shape_name]:g}"
            }
        return {}

    def __call__(self, theta: Array) -> Array:
        """The log density, up to a constant, at each row of ``theta``."""
        model, columns = self.scaled.likelihood, theta.T
        p, original = model.x.shape[1], self.scaled.original(theta)
        with np.errstate(all="ignore"):
            total = model.values(
                columns[:p], columns[p : model.linear], law_of_draws(model.family, columns)
            )
            for position, prior in self.priors.items():
                total += prior.logpdf(original[:, position])
            for name in self.default_priors():
                shapes = columns[model.linear :]
                z = (
                    np.diff(shapes, axis=0) / _RANDOM_WALK_SD
                    if name == "log_hazard"
                    else shapes / _SHAPE_PRIOR_SD[name]
                )
                total -= (z**2).sum(axis=0) / 2
        return np.where(np.isfinite(total), total, -np.inf)

    def initial(self, mode: Array, cov: Array, chains: int, rng: np.random.Generator) -> Array:
        """Walkers from a normal approximation to likelihood × priors, inside every support."""
        scaled, (precision, moment) = self.scaled, normal_priors(self.scaled, self.priors)
        precision += positive_inverse(cov) + 1e-2 * np.eye(len(mode))
        moment += positive_inverse(cov) @ mode
        cov = positive_inverse(precision)
        walkers = cov @ moment + rng.standard_normal((chains, len(mode))) @ matrix_root(cov).T
        lost = np.isinf(self(walkers))
        if lost.any() and self.priors:
            rows = scaled.to_original[list(self.priors)]
            wanted = np.array(
                [prior.ppf(rng.uniform(0.2, 0.8, lost.sum())) for prior in self.priors.values()]
            ).T
            gap = wanted - scaled.original(walkers[lost])[:, list(self.priors)]
            walkers[lost] += gap @ np.linalg.pinv(rows @ cov @ rows.T) @ rows @ cov
        lost = np.isinf(self(walkers))
        if lost.all():
            raise DataError(
                "The priors rule out every value that fits the data. Check their supports."
            )
        found = walkers[~lost]
        walkers[lost] = found[rng.integers(len(found), size=lost.sum())]
        return walkers


@dataclass(frozen=True)
class _StudentProposal:
    """Independent proposals from a multivariate t fitted to the warm-up draws."""

    mean: Array
    root: Array

    def _log_density(self, points: Array) -> Array:
        distance = (
            linalg.solve_triangular(self.root, (points - self.mean).T, lower=True) ** 2
        ).sum(axis=0)
        return -(_PROPOSAL_DF + len(self.mean)) / 2 * np.log1p(distance / _PROPOSAL_DF)

    def __call__(self, current: Array, random: Any) -> tuple[Array, Array]:
        scale = np.sqrt(_PROPOSAL_DF / random.chisquare(_PROPOSAL_DF, (len(current), 1)))
        proposed = self.mean + scale * random.standard_normal(current.shape) @ self.root.T
        return proposed, self._log_density(current) - self._log_density(proposed)


def run_chains(
    posterior: Posterior,
    walkers: Array,
    warmup: int,
    draws: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> Array:
    """Draws of shape (chains, draws, parameters).

    Differential-evolution moves find the posterior. After each half of the warm-up, most moves
    become independent proposals fitted to the draws so far, which mix many times faster.
    """
    import emcee

    lengths = [warmup // 2, warmup - warmup // 2, draws]
    bar = tracked(range(sum(lengths)), sum(lengths), "Sampling", progress)
    moves: list[tuple[Any, float]] = [(emcee.moves.DEMove(), 1.0)]
    for length in lengths:
        sampler = emcee.EnsembleSampler(*walkers.shape, posterior, moves=moves, vectorize=True)
        sampler.random_state = np.random.RandomState(rng.integers(2**32)).get_state()
        with np.errstate(invalid="ignore"):
            for _ in sampler.sample(walkers, iterations=length, skip_initial_state_check=True):
                next(bar)
        chain = sampler.get_chain()
        walkers, recent = chain[-1], chain[length // 2 :].reshape(-1, walkers.shape[1])
        cov = np.atleast_2d(np.cov(recent.T))
        root = np.linalg.cholesky(cov + np.diag(1e-10 * np.diag(cov) + 1e-300))
        moves = [
            (emcee.moves.MHMove(_StudentProposal(recent.mean(axis=0), root)), 0.8),
            (emcee.moves.DEMove(), 0.2),
        ]
    next(bar, None)
    return chain.transpose(1, 0, 2)
