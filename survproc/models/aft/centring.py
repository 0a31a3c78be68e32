"""The parameters that the data alone point to, and each row's influence on them.

A check must allow for what fitting takes out of the residuals. At a posterior mean that is known
only roughly, through the priors and the noise of the chains. At the root of estimating equations
Σ w U(θ) = 0 it is known: row i moves θ by A⁻¹Uᵢ, where A = −∂ Σ w U / ∂θ.

For a smooth family U is the score. The likelihood of a piecewise hazard jumps whenever an event
crosses a step, so its U are martingale residuals up to fixed times, which are smooth in θ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from survproc.data.clock import Ageing
from survproc.engine.arrays import Array, ratio
from survproc.engine.differences import SMALL_STEP, secant_slope
from survproc.models.aft.distributional import DistributionModel
from survproc.models.aft.estimation import set_up
from survproc.models.aft.families import FAMILIES
from survproc.models.aft.model import AFTModel, AFTSpecification
from survproc.models.aft.piecewise import PiecewiseFamily
from survproc.results.intensity import Intensity

_MOST_STEPS = 40
_HALVINGS = 12
# Of the equations, in units of their noise.
_TOLERANCE = 1e-9


class Centre(NamedTuple):
    """The parameters, whether they were found, and how to make the intensity at them."""

    params: Array
    converged: bool
    intensity: Callable[[], Intensity]


@dataclass(frozen=True)
class _PiecewiseEquations:
    """The parameters are ``start + directions @ θ``. ``times`` are each row's, (rows, knots)."""

    model: DistributionModel
    start: Array
    directions: Array
    x: Array
    times: Array

    @classmethod
    def of(cls, model: DistributionModel, family: PiecewiseFamily) -> "_PiecewiseEquations":
        sample = model.sample
        start = model.estimates.params
        width = sample.x.shape[1]
        # The slopes on a standard scale. The intercept follows them, so that x'β stays centred.
        scaled = set_up(sample, FAMILIES["weibull"])
        slopes = scaled.to_original[:width, 1 : scaled.likelihood.x.shape[1]]
        # A knot's stretch of ages ends at the next step, or half way to the next knot.
        knots = family.knots
        ages = knots[1:] if knots[0] == 0 else np.sqrt(knots[1:] * knots[:-1])
        design = model.own_design
        ageing = Ageing.of(design.clock, design.eta(start))
        times = ageing.time(np.arange(len(sample))[:, None], np.append(ages, np.inf))
        directions = linalg.block_diag(slopes, np.eye(len(knots)))
        return cls(model, start, directions, sample.x @ slopes, times)

    def params(self, theta: Array) -> Array:
        return self.start + self.directions @ theta

    def _residuals(self, params: Array) -> Array:
        """M at each row's times; for an event in an interval, its mean given the interval."""
        sample = self.model.sample
        hazard = self.model.own_design.hazard_function(params, self.model.law_at(params))
        rows = np.arange(len(sample))[:, None]
        lower, upper = (end[:, None] for end in sample.event_bounds(log_time=True))
        entry = np.zeros((len(rows), 1))
        if sample.response.start is not None:
            entry = sample.response.start[:, None]
        times = np.maximum(self.times, entry)
        residuals = hazard(rows, entry) - hazard(rows, np.minimum(times, lower))
        residuals += (lower == upper) & (upper <= times)

        # Within (lower, upper], E dM = dH / (exp(H(upper) − H(lower)) − 1).
        wide = np.flatnonzero(np.isfinite(upper) & (upper > lower))
        before = hazard(rows[wide], lower[wide])
        so_far = hazard(rows[wide], np.clip(times[wide], lower[wide], upper[wide])) - before
        whole = np.minimum(hazard(rows[wide], upper[wide]) - before, 700.0)
        residuals[wide] += ratio(so_far, np.expm1(whole))
        return residuals

    def by_row(self, theta: Array) -> Array:
        residuals = self._residuals(self.params(theta))
        # As in Gehan's score early residuals count most, which tells of β whatever the hazard.
        of_slopes = self.x * residuals.mean(axis=1, keepdims=True)
        return np.hstack([of_slopes, np.diff(residuals, axis=1, prepend=0.0)])

    def total(self, theta: Array) -> Array:
        return self.model.sample.weights @ self.by_row(theta)

    def inverse_slope(self, theta: Array) -> Array:
        """A⁻¹. A stretch that nobody reaches leaves its hazard where it is."""
        slope = secant_slope(self.total, theta, SMALL_STEP * np.eye(len(theta)))
        return -np.linalg.pinv(slope, rcond=1e-9)

    def solve(self) -> tuple[Array, bool]:
        """Newton's method, with steps halved until the equations come closer to zero."""
        theta = np.zeros(self.directions.shape[1])
        noise = np.sqrt(self.model.sample.weights @ self.model.observed())
        total = self.total(theta)
        for _ in range(_MOST_STEPS):
            if np.linalg.norm(total) < _TOLERANCE * noise:
                break
            step = self.inverse_slope(theta) @ total
            step /= max(1.0, np.abs(step).max())
            for _ in range(_HALVINGS):
                reached = self.total(theta + step)
                if np.linalg.norm(reached) < np.linalg.norm(total):
                    break
                step /= 2
            else:
                break
            theta = theta + step
            total = reached
        return theta, bool(np.linalg.norm(total) < 0.01 * noise)


def find_centre(model: DistributionModel) -> Centre:
    """For the model's rows. A piecewise search starts from its estimates."""
    family = model.family
    if not isinstance(family, PiecewiseFamily):
        options = AFTSpecification(dist=model.dist, robust=model.specification.robust)
        fitted = AFTModel.fit(model.sample, options)
        return Centre(fitted.estimates.params, fitted.estimates.converged, fitted.influences)

    equations = _PiecewiseEquations.of(model, family)
    theta, converged = equations.solve()

    def row_influence() -> Array:
        return equations.by_row(theta) @ equations.inverse_slope(theta).T  # A⁻¹U

    def intensity() -> Intensity:
        return model.smooth_intensity(theta, equations.params, row_influence)

    return Centre(equations.params(theta), converged, intensity)
