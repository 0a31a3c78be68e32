"""The posterior of an accelerated failure time model: likelihood × priors, and where to start."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from survproc.data.tables import unused_name
from survproc.engine.arrays import Array
from survproc.engine.deferred import special
from survproc.engine.linalg import matrix_root, positive_inverse
from survproc.errors import DataError
from survproc.models.aft.estimation import ScaledLikelihood
from survproc.models.aft.families import Family
from survproc.models.aft.laws import Law
from survproc.models.aft.piecewise import PiecewiseFamily

_SHAPE_PRIOR_SD = {"shape": 1.5, "log_shape": 3.0}
_RANDOM_WALK_SD = 2.0
# Keeps the first walkers together in a direction where the likelihood is flat.
_LEAST_PRECISION = 1e-2


class Prior(Protocol):
    """What is used of a frozen SciPy distribution."""

    def logpdf(self, x: Array, /) -> Array: ...

    def ppf(self, q: Array | float, /) -> Array: ...


@dataclass(frozen=True)
class _LawPerDraw(Law):
    """A law whose shape differs along the last axis."""

    laws: list[Law]

    def _each(self, methods: list[Callable[..., Array]], *arguments: Array) -> Array:
        """Apply each draw's method to that draw's column of the arguments."""
        *arrays, _ = np.broadcast_arrays(*arguments, np.zeros(len(methods)))
        columns = [method(*(a[..., j] for a in arrays)) for j, method in enumerate(methods)]
        return np.stack(columns, axis=-1)

    def tail_area(self, z: Array, growth: Array) -> Array:
        return self._each([law.tail_area for law in self.laws], z, growth)

    def logpdf(self, z: Array) -> Array:
        return self._each([law.logpdf for law in self.laws], z)

    def logsf(self, z: Array) -> Array:
        return self._each([law.logsf for law in self.laws], z)

    def logcdf(self, z: Array) -> Array:
        return self._each([law.logcdf for law in self.laws], z)

    def quantile(self, logsf: Array) -> Array:
        return self._each([law.quantile for law in self.laws], logsf)

    def log_mgf(self, s: Array) -> Array:
        return self._each([law.log_mgf for law in self.laws], s)


def law_of_draws(family: Family, params: Array) -> Law:
    """``params`` has one column per draw."""
    shapes = params[len(params) - family.n_shapes :]
    if family.shape_name is None:
        return family.law_at(shapes)
    return _LawPerDraw([family.law_at(shape) for shape in shapes.T])


def normal_priors(scaled: ScaledLikelihood, priors: dict[int, Prior]) -> tuple[Array, Array]:
    """The precision in θ, and precision × mean, of normal laws that match the priors' quantiles."""
    positions = list(priors)
    levels = special.ndtr([-1, 0, 1])
    low, median, high = np.reshape([prior.ppf(levels) for prior in priors.values()], (-1, 3)).T
    # The priors are on origin + Aθ, each with sd = (high − low) / 2.
    a = scaled.to_original[positions]
    weighted = a.T * (2 / (high - low)) ** 2  # A' diag(1/sd²)
    return weighted @ a, weighted @ (median - scaled.origin[positions])


@dataclass(frozen=True)
class Posterior:
    """``priors`` maps positions among the user's parameters to frozen SciPy distributions."""

    scaled: ScaledLikelihood
    priors: dict[int, Prior]

    @property
    def _shapes_take_default(self) -> bool:
        """Whether the family has shapes, which come last, and the user gave a prior for none."""
        count = len(self.scaled.names)
        shapes = range(count - self.scaled.likelihood.family.n_shapes, count)
        return len(shapes) > 0 and self.priors.keys().isdisjoint(shapes)

    def default_priors(self) -> dict[str, str]:
        """In words, the priors that apply where the user gave none."""
        family = self.scaled.likelihood.family
        if not self._shapes_take_default:
            return {}
        if isinstance(family, PiecewiseFamily):
            name = unused_name("log_hazard", self.scaled.names)
            return {name: f"a random walk with normal steps of sd {_RANDOM_WALK_SD:g}"}
        sd = _SHAPE_PRIOR_SD[str(family.shape_name)]
        return {self.scaled.names[-1]: f"normal with mean 0 and sd {sd:g}"}

    def _default_log_prior(self, shapes: Array) -> Array:
        family = self.scaled.likelihood.family
        if isinstance(family, PiecewiseFamily):
            z = np.diff(shapes, axis=0) / _RANDOM_WALK_SD
        else:
            z = shapes / _SHAPE_PRIOR_SD[str(family.shape_name)]
        return -(z**2).sum(axis=0) / 2

    def __call__(self, theta: Array) -> Array:
        """The log density, up to a constant, at each row of ``theta``."""
        model = self.scaled.likelihood
        beta, gamma, shapes = np.split(theta.T, [model.x.shape[1], model.linear])
        original = self.scaled.original(theta)
        with np.errstate(all="ignore"):
            total = model.values(beta, gamma, law_of_draws(model.family, theta.T))
            for position, prior in self.priors.items():
                total += prior.logpdf(original[:, position])
            if self._shapes_take_default:
                total += self._default_log_prior(shapes)
        return np.where(np.isfinite(total), total, -np.inf)

    def initial(self, mode: Array, cov: Array, chains: int, rng: np.random.Generator) -> Array:
        """Walkers from a normal approximation to likelihood × priors, inside every support."""
        mean, cov = self._normal_approximation(mode, cov)
        walkers = mean + rng.standard_normal((chains, len(mode))) @ matrix_root(cov).T
        outside = np.isinf(self(walkers))
        if outside.any() and self.priors:
            walkers[outside] += self._into_supports(walkers[outside], cov, rng)
        outside = np.isinf(self(walkers))
        if outside.all():
            raise DataError(
                "The priors rule out every value that fits the data. Check their supports."
            )
        inside = walkers[~outside]
        walkers[outside] = inside[rng.integers(len(inside), size=outside.sum())]
        return walkers

    def _normal_approximation(self, mode: Array, cov: Array) -> tuple[Array, Array]:
        """The mean and covariance of a product of normals: precisions add, as do precision × mean."""
        information = positive_inverse(cov)
        precision, moment = normal_priors(self.scaled, self.priors)
        precision += information + _LEAST_PRECISION * np.eye(len(mode))
        moment += information @ mode
        posterior_cov = positive_inverse(precision)
        return posterior_cov @ moment, posterior_cov

    def _into_supports(self, walkers: Array, cov: Array, rng: np.random.Generator) -> Array:
        """The shortest moves, as ``cov`` measures them, to values well within each prior."""
        positions = list(self.priors)
        wanted = [prior.ppf(rng.uniform(0.2, 0.8, len(walkers))) for prior in self.priors.values()]
        gap = np.array(wanted).T - self.scaled.original(walkers)[:, positions]
        a = self.scaled.to_original[positions]
        return gap @ positive_inverse(a @ cov @ a.T) @ a @ cov  # Δθ = ΣA' (AΣA')⁻¹ gap
