"""Maximum likelihood for a life distribution, on the likelihood of the regression models."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survproc.data.sample import Sample
from survproc.engine.arrays import Array
from survproc.engine.differences import maximise_numerically, numerical_derivatives
from survproc.engine.newton import Derivatives, Maximum
from survproc.models.aft.estimation import estimate, set_up
from survproc.models.aft.laws import FAMILIES, Law
from survproc.models.aft.likelihood import Likelihood, log_probability
from survproc.models.aft.outcomes import Outcome, bounds, outcomes_of
from survproc.reliability.forms import Form

# Information per unit beyond which a search has closed in on a single failure.
_SPIKE = 1e6


@dataclass(frozen=True)
class _FormLaw(Law):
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
        none = np.zeros((0, theta.shape[1]))
        return self.model.values(none, none, _FormLaw(self.form, theta))

    def __call__(self, theta: Array) -> Derivatives:
        with np.errstate(all="ignore"):
            return (
                self.model(theta)
                if self.form.dist in FAMILIES
                else numerical_derivatives(self.values, theta)
            )

    def row_scores(self, theta: Array) -> Array:
        if self.form.dist in FAMILIES:
            return self.model.by_row(theta)[:, 1:]
        steps, scores = 1e-5 * np.eye(len(theta)), np.zeros((len(self.model.weights), len(theta)))
        for part in self.model._parts:
            with np.errstate(all="ignore"):
                up, down = (
                    log_probability(
                        _FormLaw(self.form, theta[:, None] + s),
                        part.kind,
                        [t[:, None] for t in part.times],
                    )
                    for s in (steps, -steps)
                )
            scores[part.rows] += part.sign * (up - down) / 2e-5
        return scores

    def maximise(self, start: Any) -> Maximum:
        """For a form that takes the place of the law. A location-scale one has `estimate`."""
        size = float(self.model.weights.sum())
        return maximise_numerically(self.values, np.array(start, dtype=float), size)


@dataclass(frozen=True)
class LifeEstimate:
    likelihood: LifeLikelihood
    maximum: Maximum
    note: str | None = None


def location_scale(sample: Sample, dist: str, latest: Array | None) -> LifeEstimate:
    scaled = set_up(sample, FAMILIES[dist], latest)
    form = Form(dist, scaled.origin, np.diag(scaled.to_original))
    return LifeEstimate(LifeLikelihood(form, scaled.likelihood), estimate(scaled.likelihood))


def _on_plain_time(sample: Sample, form: Form, outcomes: list[Outcome]) -> LifeLikelihood:
    none, zeros = np.zeros((len(sample), 0)), np.zeros(len(sample))
    return LifeLikelihood(
        form, Likelihood(FAMILIES["normal"], outcomes, none, none, zeros, 0.0, sample.weights, None)
    )


def _best(likelihood: LifeLikelihood, starts: list[Any]) -> Maximum:
    """The highest proper maximum, or else ridge. A spike on one failure counts only if all are."""
    sharpest = _SPIKE * likelihood.model.weights.sum()

    def merit(found: Maximum) -> tuple[bool, bool, float]:
        bounded = found.converged or bool(np.abs(found.information).max() < sharpest)
        return found.converged, bounded, np.nan_to_num(found.loglik, nan=-np.inf)

    return max(map(likelihood.maximise, starts), key=merit)


def _failure_times(sample: Sample) -> tuple[Array, Array]:
    lower, upper = bounds(sample, log_time=True)
    failed = np.isfinite(upper)
    return ((np.maximum(lower, 0) + upper) / 2)[failed], sample.weights[failed]


def _split_starts(sample: Sample, shares: Array) -> Array:
    """A log scale and log shape for the failures between each two shares of them."""
    times, weights = _failure_times(sample)
    order = np.argsort(times)
    logs, position = np.log(times[order]), np.cumsum(weights[order]) / weights.sum()
    found = []
    for low, high in zip([0, *shares], [*shares, 1], strict=True):
        a, middle, b = np.interp(low + (high - low) * np.array([0.16, 0.63, 0.84]), position, logs)
        found.append([middle, np.log(np.clip(2.3 / max(b - a, 1e-9), 0.2, 20))])
    return np.array(found)


def mixture(sample: Sample, components: int, latest: Array | None) -> LifeEstimate:
    count = 3 * components - 1
    likelihood = _on_plain_time(
        sample,
        Form("weibull_mixture", np.zeros(count), np.ones(count)),
        outcomes_of(sample, True, latest),
    )
    even, starts = np.arange(1, components) / components, []
    for power in 1, 0.5, 2, 0.2, 3.5:
        shares = np.diff([0, *even**power, 1])
        starts.append(
            [*_split_starts(sample, even**power).ravel(), *np.log(shares[1:] / shares[0])]
        )
    # Components may also differ in spread alone.
    ((middle, sharpness),) = _split_starts(sample, even[:0])
    starts.append(
        [*np.ravel([(middle, sharpness + s) for s in np.linspace(-0.5, 1, components)]), *0 * even]
    )
    best = _best(likelihood, starts)
    pairs, logits = (
        best.params[: 2 * components].reshape(-1, 2),
        np.append(0.0, best.params[2 * components :]),
    )
    order = np.argsort(pairs[:, 0])
    by_scale = [*pairs[order].ravel(), *(logits[order] - logits[order[0]])[1:]]
    return LifeEstimate(likelihood, likelihood.maximise(by_scale) if best.converged else best)


def bathtub(sample: Sample, latest: Array | None) -> LifeEstimate:
    likelihood = _on_plain_time(
        sample, Form("bathtub", np.zeros(4), np.ones(4)), outcomes_of(sample, True, latest)
    )
    late = _split_starts(sample, np.array([0.5]))[1, 0]
    starts = [
        [late + gap, np.log(early), late, np.log(wear)]
        for gap, early in ((1, 0.7), (3, 0.4))
        for wear in (2, 5, 15)
    ]
    best = _best(likelihood, starts)
    if best.converged and best.params[1] > best.params[3]:
        best = likelihood.maximise(np.roll(best.params, 2))
    flat = best.converged and not best.params[1] < 0 < best.params[3]
    note = "early_shape and late_shape do not lie either side of 1, so the hazard is no bathtub."
    return LifeEstimate(likelihood, best, note if flat else None)


def pareto(sample: Sample, latest: Array | None) -> LifeEstimate:
    """The likelihood rises with the scale up to the first failure, if that is an exact time."""
    lower, upper = bounds(sample, log_time=True)
    count = (
        1 if (lower == upper.min()).any() and (lower == upper)[lower == upper.min()].any() else 2
    )
    form = Form("pareto", np.zeros(count), np.ones(count), float(upper.min()))
    likelihood = _on_plain_time(sample, form, outcomes_of(sample, True, latest))
    return LifeEstimate(likelihood, likelihood.maximise(np.zeros(count)))


def shifted_weibull(sample: Sample, latest: Array | None) -> LifeEstimate:
    """Seek a local maximum, since with a shape below one the likelihood has no bound.

    Failing that, the first failure counts as lying anywhere up to the second (Cheng and Iles,
    1987). That bounds the likelihood, whose maximum then has the threshold at the first failure.
    """
    times, weights = _failure_times(sample)
    first, outcomes = (
        float(bounds(sample, log_time=True)[1].min()),
        outcomes_of(sample, True, latest),
    )
    spread = max(np.average(np.abs(times - first), weights=weights), 1e-9 * first)
    form = Form("shifted_weibull", np.log([spread, 1, spread]), np.ones(3), first)
    likelihood = _on_plain_time(sample, form, outcomes)
    starts = [
        [np.log(1 + gap), -np.log(shape), np.log(gap)]
        for gap, shape in ((0.03, 1.3), (0.3, 2), (2, 5))
    ]
    free = LifeEstimate(likelihood, _best(likelihood, starts))
    if free.maximum.converged or outcomes[0].kind != "density" or not (times > first).any():
        return free

    exact, *others = outcomes
    at_first, second = exact.times[0] == first, times[times > first].min()
    rows, rest = (
        exact.rows[at_first],
        replace(
            exact, rows=exact.rows[~at_first], times=(exact.times[0][~at_first],), log_width=0.0
        ),
    )
    widened = Outcome("failure", rows, (np.full(len(rows), second),))
    pinned = replace(form, origin=form.origin[:2], stretch=np.ones(2))
    likelihood = _on_plain_time(sample, pinned, [rest, widened, *others])
    best = likelihood.maximise([0, 0.3])
    if pinned.natural(best.params)[1] > 1.5:
        # With so large a shape the likelihood rises the other way, as the threshold falls.
        return free
    note = (
        "threshold: the likelihood is unbounded as it nears the first failure, so it is set there, "
        "and that failure counts as lying anywhere up to the second."
    )
    return LifeEstimate(
        likelihood,
        replace(best, loglik=best.loglik - sample.weights[rows].sum() * np.log(second - first)),
        note,
    )
