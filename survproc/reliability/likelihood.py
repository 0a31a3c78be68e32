"""Maximum likelihood for a life distribution, on the likelihood of the regression models.

References
----------
Lawless, J. F. (2003). Statistical Models and Methods for Lifetime Data, 2nd edition. Wiley.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from survproc.data.sample import Sample
from survproc.engine.arrays import Array
from survproc.engine.differences import maximise_numerically, numerical_derivatives, row_scores
from survproc.engine.newton import Derivatives, Maximum
from survproc.models.aft.estimation import estimate, set_up
from survproc.models.aft.families import FAMILIES
from survproc.models.aft.laws import Law
from survproc.models.aft.likelihood import Likelihood, Part, log_probability
from survproc.models.aft.outcomes import Outcome, outcomes_of
from survproc.reliability.forms import Form

# Information per unit beyond which a search has closed in on a single failure.
_SPIKE = 1e6


@dataclass(frozen=True)
class _FormLaw(Law):
    """A form as the law of time itself. θ has one column per point."""

    form: Form
    theta: Array

    def logpdf(self, z: Array) -> Array:
        return self.form.call("logpdf", self.theta, z)

    def logsf(self, z: Array) -> Array:
        return self.form.call("logsf", self.theta, z)

    def logcdf(self, z: Array) -> Array:
        return self.form.call("logcdf", self.theta, z)


@dataclass(frozen=True)
class LifeLikelihood:
    """A location-scale form has the model's own parameters; any other takes the place of its law."""

    form: Form
    model: Likelihood

    def values(self, theta: Array) -> Array:
        """The log-likelihood at each column of θ, for a form that takes the place of the law."""
        no_coefficients = np.zeros((0, theta.shape[1]))
        return self.model.values(no_coefficients, no_coefficients, _FormLaw(self.form, theta))

    def __call__(self, theta: Array) -> Derivatives:
        with np.errstate(all="ignore"):
            if self.form.dist in FAMILIES:
                return self.model(theta)
            return numerical_derivatives(self.values, theta)

    def row_scores(self, theta: Array) -> Array:
        """∂ℓᵢ/∂θ for each row, before weighting."""
        if self.form.dist in FAMILIES:
            return self.model.by_row(theta)[:, 1:]

        def logliks(part: Part, thetas: Array) -> Array:
            times = [end[:, None] for end in part.times]
            return log_probability(_FormLaw(self.form, thetas), part.kind, times)

        scores = np.zeros((len(self.model.weights), len(theta)))
        with np.errstate(all="ignore"):
            for part in self.model.parts:
                scores[part.rows] += part.sign * row_scores(partial(logliks, part), theta)
        return scores

    def maximise(self, start: ArrayLike) -> Maximum:
        """For a form that takes the place of the law. A location-scale one has `estimate`."""
        size = float(self.model.weights.sum())
        return maximise_numerically(self.values, np.array(start, dtype=float), size)


@dataclass(frozen=True)
class LifeEstimate:
    likelihood: LifeLikelihood
    maximum: Maximum
    note: str | None = None


def location_scale(sample: Sample, dist: str, latest: Array | None) -> LifeEstimate:
    """A family of the accelerated failure time model, as a regression on an intercept."""
    scaled = set_up(sample, FAMILIES[dist], latest)
    form = Form(dist, scaled.origin, np.diag(scaled.to_original))
    return LifeEstimate(LifeLikelihood(form, scaled.likelihood), estimate(scaled.likelihood))


def _on_plain_time(sample: Sample, form: Form, outcomes: list[Outcome]) -> LifeLikelihood:
    """With no location, no scale and no log, z is the time, and the form can stand in for the law."""
    no_columns = np.zeros((len(sample), 0))
    model = Likelihood(
        family=FAMILIES["normal"],
        outcomes=outcomes,
        x=no_columns,
        s=no_columns,
        offset=np.zeros(len(sample)),
        scale_offset=0.0,
        weights=sample.weights,
        clock=None,
    )
    return LifeLikelihood(form, model)


def _best(likelihood: LifeLikelihood, starts: Sequence[ArrayLike]) -> Maximum:
    """The highest proper maximum, or else ridge. A spike on one failure counts only if all are."""
    sharpest = _SPIKE * likelihood.model.weights.sum()

    def merit(found: Maximum) -> tuple[bool, bool, float]:
        no_spike = found.converged or bool(np.abs(found.information).max() < sharpest)
        return found.converged, no_spike, np.nan_to_num(found.loglik, nan=-np.inf)

    return max(map(likelihood.maximise, starts), key=merit)


def _failure_times(sample: Sample) -> tuple[Array, Array]:
    """The times and weights of the failures; one in an interval is put at its middle."""
    lower, upper = sample.event_bounds(log_time=True)
    failed = np.isfinite(upper)
    middles = (np.maximum(lower, 0) + upper) / 2
    return middles[failed], sample.weights[failed]


class _LogWeibull(NamedTuple):
    """The parameters of one Weibull, as θ holds them."""

    log_scale: float
    log_shape: float


def _rough_weibulls(sample: Sample, splits: Array) -> list[_LogWeibull]:
    """Split the ordered failures at these shares of them, and match a Weibull to each group."""
    times, weights = _failure_times(sample)
    order = np.argsort(times)
    log_times = np.log(times[order])
    shares = np.cumsum(weights[order]) / weights.sum()
    found = []
    for low, high in zip([0, *splits], [*splits, 1], strict=True):
        # A Weibull's scale is its 63% point, and log t(84%) − log t(16%) is about 2.3 / shape.
        levels = low + (high - low) * np.array([0.16, 0.63, 0.84])
        early, log_scale, late = np.interp(levels, shares, log_times)
        shape = np.clip(2.3 / max(late - early, 1e-9), 0.2, 20)
        found.append(_LogWeibull(log_scale, np.log(shape)))
    return found


def _mixture_starts(sample: Sample, components: int) -> list[Array]:
    """Each component's log scale and log shape, then the log odds of the weights."""
    even = np.arange(1, components) / components
    starts = []
    for power in 1, 0.5, 2, 0.2, 3.5:
        splits = even**power
        weights = np.diff([0, *splits, 1])
        starts.append(np.append(_rough_weibulls(sample, splits), np.log(weights[1:] / weights[0])))
    # Components may also differ in spread alone.
    (whole,) = _rough_weibulls(sample, np.zeros(0))
    nested = [
        (whole.log_scale, whole.log_shape + step) for step in np.linspace(-0.5, 1, components)
    ]
    starts.append(np.append(nested, np.zeros(components - 1)))
    return starts


def _in_order_of_scale(theta: Array, components: int) -> Array:
    """The same mixture, with its components renumbered."""
    pairs = theta[: 2 * components].reshape(components, 2)
    log_odds = np.append(0.0, theta[2 * components :])
    order = np.argsort(pairs[:, 0])
    return np.append(pairs[order], log_odds[order[1:]] - log_odds[order[0]])


def mixture(sample: Sample, components: int, latest: Array | None) -> LifeEstimate:
    """A mixture of Weibulls. Its likelihood has many maxima, so there are several starts."""
    count = 3 * components - 1
    form = Form("weibull_mixture", np.zeros(count), np.ones(count))
    likelihood = _on_plain_time(sample, form, outcomes_of(sample, True, latest))
    best = _best(likelihood, _mixture_starts(sample, components))
    if best.converged:
        best = likelihood.maximise(_in_order_of_scale(best.params, components))
    return LifeEstimate(likelihood, best)


def bathtub(sample: Sample, latest: Array | None) -> LifeEstimate:
    """The sum of two Weibull hazards, of which the early one has the smaller shape."""
    form = Form("bathtub", np.zeros(4), np.ones(4))
    likelihood = _on_plain_time(sample, form, outcomes_of(sample, True, latest))
    _, later_half = _rough_weibulls(sample, np.array([0.5]))
    starts = [
        [later_half.log_scale + gap, np.log(early_shape), later_half.log_scale, np.log(late_shape)]
        for gap, early_shape in ((1, 0.7), (3, 0.4))
        for late_shape in (2, 5, 15)
    ]
    best = _best(likelihood, starts)

    def parts(found: Maximum) -> tuple[_LogWeibull, _LogWeibull]:
        early, late = found.params.reshape(2, 2)
        return _LogWeibull(*early), _LogWeibull(*late)

    early, late = parts(best)
    if best.converged and early.log_shape > late.log_shape:
        best = likelihood.maximise([*late, *early])
        early, late = parts(best)
    if not best.converged or early.log_shape < 0 < late.log_shape:
        return LifeEstimate(likelihood, best)
    note = "early_shape and late_shape do not lie either side of 1, so the hazard is no bathtub."
    return LifeEstimate(likelihood, best, note)


def pareto(sample: Sample, latest: Array | None) -> LifeEstimate:
    """The likelihood rises with the scale up to the first failure, if that is an exact time."""
    lower, upper = sample.event_bounds(log_time=True)
    first = float(upper.min())
    first_is_exact = ((lower == first) & (upper == first)).any()
    # Then the scale lies at that bound, and only the shape is free.
    count = 1 if first_is_exact else 2
    form = Form("pareto", np.zeros(count), np.ones(count), bound=first)
    likelihood = _on_plain_time(sample, form, outcomes_of(sample, True, latest))
    return LifeEstimate(likelihood, likelihood.maximise(np.zeros(count)))


def shifted_weibull(sample: Sample, latest: Array | None) -> LifeEstimate:
    """Seek a local maximum, since with a shape below one the likelihood has no bound.

    Failing that, the first failure counts as lying anywhere up to the second. That bounds the
    likelihood, whose maximum then has the threshold at the first failure.

    References
    ----------
    Cheng, R. C. H. and Iles, T. C. (1987). Corrected maximum likelihood in non-regular problems.
    Journal of the Royal Statistical Society B 49, 95–101.
    """
    times, weights = _failure_times(sample)
    _, upper = sample.event_bounds(log_time=True)
    first = float(upper.min())
    outcomes = outcomes_of(sample, True, latest)
    # The scale, and the gap from the threshold to the first failure, are in units of this spread.
    spread = max(np.average(np.abs(times - first), weights=weights), 1e-9 * first)
    form = Form("shifted_weibull", np.log([spread, 1, spread]), np.ones(3), bound=first)
    likelihood = _on_plain_time(sample, form, outcomes)
    starts = [
        [np.log(1 + gap), -np.log(shape), np.log(gap)]
        for gap, shape in ((0.03, 1.3), (0.3, 2), (2, 5))
    ]
    free = LifeEstimate(likelihood, _best(likelihood, starts))
    later = times[times > first]
    if free.maximum.converged or outcomes[0].kind != "density" or not len(later):
        return free

    corrected = _threshold_at_first_failure(sample, form, outcomes, second=later.min())
    _, shape, _ = corrected.likelihood.form.natural(corrected.maximum.params)
    # With so large a shape the likelihood rises the other way, as the threshold falls.
    return free if shape > 1.5 else corrected


def _widened_first_failure(outcomes: list[Outcome], first: float, second: float) -> list[Outcome]:
    """Replace f(first) by F(second). The exact times lead the ``outcomes``."""
    exact, *others = outcomes
    (times,) = exact.times
    at_first = times == first
    rest = Outcome("density", exact.rows[~at_first], (times[~at_first],))
    widened = Outcome("failure", exact.rows[at_first], (np.full(at_first.sum(), second),))
    return [rest, widened, *others]


def _threshold_at_first_failure(
    sample: Sample, form: Form, outcomes: list[Outcome], second: float
) -> LifeEstimate:
    """Replace f(first) by F(second) / (second − first). The exact times lead the ``outcomes``."""
    first = form.bound
    rest, widened, *others = _widened_first_failure(outcomes, first, second)

    without_gap = replace(form, origin=form.origin[:2], stretch=np.ones(2))
    likelihood = _on_plain_time(sample, without_gap, [rest, widened, *others])
    found = likelihood.maximise([0, 0.3])
    loglik = found.loglik - sample.weights[widened.rows].sum() * np.log(second - first)
    note = (
        "threshold: the likelihood is unbounded as it nears the first failure, so it is set there, "
        "and that failure counts as lying anywhere up to the second."
    )
    return LifeEstimate(likelihood, replace(found, loglik=loglik), note)


def loglik_of(sample: Sample, form: Form, latest: Array | None) -> Callable[[Array], float]:
    """ℓ(θ), up to a constant, for a form that was fitted to these rows."""
    if form.dist in FAMILIES:
        scaled = set_up(sample, FAMILIES[form.dist], latest)
        likelihood = LifeLikelihood(form, scaled.likelihood)
        return lambda theta: likelihood(scaled.standard(form.origin + form.stretch * theta)).loglik
    outcomes = outcomes_of(sample, True, latest)
    if form.dist == "shifted_weibull" and len(form.origin) == 2:
        times, _ = _failure_times(sample)
        outcomes = _widened_first_failure(outcomes, form.bound, times[times > form.bound].min())
    likelihood = _on_plain_time(sample, form, outcomes)
    return lambda theta: likelihood(theta).loglik
