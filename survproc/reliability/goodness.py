"""How far a fitted life distribution is from the data: tests, and the probability plot."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from survproc.data.sample import Sample
from survproc.engine.arrays import Array
from survproc.engine.multipliers import generator, simulated_pvalue, tracked
from survproc.errors import DataError, check_count
from survproc.models.aft.laws import FAMILIES
from survproc.models.nonparametric.turnbull import turnbull_curves
from survproc.reliability.fit import point_estimate
from survproc.reliability.forms import Form
from survproc.reliability.life import LifeFit
from survproc.reliability.redrawing import product_limit, samples_like
from survproc.reliability.weibull_estimators import median_ranks, ordered_lives


def distances(sample: Sample, form: Form, theta: Array) -> Array:
    """Kolmogorov's and Anderson and Darling's, between the Kaplan–Meier curve and the fit."""
    response, empirical = (
        sample.response,
        np.append(0.0, 1 - product_limit(sample.risk, sample.weights)),
    )
    entry = -np.inf if response.start is None or not response.start.all() else response.start.min()
    ends = np.append(sample.risk.times, response.stop.max())
    fitted = np.append(
        0.0, -np.expm1(form.call("logsf", theta, ends) - form.call("logsf", theta, entry))
    )
    fitted[-1] = 1.0 if empirical[-1] == 1 else fitted[-1]
    largest = max(np.abs(empirical - fitted[:-1]).max(), np.abs(empirical - fitted[1:]).max())
    # Between failures the empirical curve is level, and the integral has a closed form.
    u = np.clip(fitted, 1e-300, 1 - 1e-16)
    pieces = (
        empirical**2 * np.diff(np.log(u))
        - (1 - empirical) ** 2 * np.diff(np.log1p(-u))
        - np.diff(u)
    )
    return np.array([largest, sample.weights[~sample.continued].sum() * pieces.sum()])


def goodness_of_fit(fit: LifeFit, draws: int, rng: Any, progress: bool | None) -> pd.DataFrame:
    check_count("draws", draws)
    if fit._latest is not None:
        raise DataError("These tests do not allow for right truncation. Compare fits by AIC.")
    form, theta = fit._form, fit._theta
    samples = samples_like(
        fit._sample,
        lambda q: form.call("isf", theta, q),
        lambda t: form.call("sf", theta, t),
        generator(rng),
    )
    simulated = []
    for _ in tracked(range(draws), draws, "Refitting", progress):
        sample = next(samples)
        found = point_estimate(sample, fit.dist, fit.method, form.components, None)
        simulated.append(distances(sample, found.likelihood.form, found.maximum.params))
    observed = distances(fit._sample, form, theta)
    columns = {"statistic": observed, "pvalue": simulated_pvalue(observed, np.array(simulated))}
    return pd.DataFrame(columns, ["Lilliefors", "Anderson–Darling"])


@dataclass(frozen=True)
class ProbabilityPaper:
    """A probability plot. ``height`` takes a share failed to the vertical axis."""

    title: str
    time_unit: str | None
    log_time: bool
    height: Any
    times: Array
    shares: Array
    line: pd.DataFrame


def _positions(sample: Sample) -> tuple[Array, Array]:
    """Median ranks where they exist, and otherwise the middles of the nonparametric curve's steps."""
    response = sample.response
    if (
        response.upper is None
        and response.start is None
        and sample.whole_weights
        and sample.weights.sum() < 1e7
    ):
        times, event = ordered_lives(sample)
        return times[event], median_ranks(event)
    if response.upper is None:
        survival = product_limit(sample.risk, sample.weights)
        return sample.risk.times, 1 - (survival + np.append(1.0, survival[:-1])) / 2
    curve = turnbull_curves(sample, "log", 0.05)
    return curve._time, 1 - curve._estimate


def paper(fit: LifeFit) -> ProbabilityPaper:
    if fit._latest is not None:
        raise DataError(
            "Right-truncated lives have no plotting positions. Draw fit.curves() instead."
        )
    family = FAMILIES[fit.dist if fit.dist in FAMILIES and fit.dist != "gamma" else "weibull"]
    law = family.law_at(np.zeros(0))
    times, shares = _positions(fit._sample)
    shown = (shares > 0) & (shares < 1) & (times > 0)
    times, shares = times[shown], shares[shown]
    ends = special.logit(
        [min(shares.min(initial=0.5) / 2, 0.05), max((1 + shares.max(initial=0.5)) / 2, 0.7)]
    )
    line = fit.guaranteed_life(special.expit(np.linspace(ends[0], ends[1], 60)))
    title = f"{fit._form.title} fit: " + ", ".join(
        f"{name} {value:.4g}" for name, value in fit.params.items()
    ) * (len(fit.params) < 4)
    return ProbabilityPaper(
        title.rstrip(": "),
        fit._sample.response.time_unit,
        family.log_time,
        lambda p: law.quantile(np.log1p(-p)),
        times,
        shares,
        line,
    )
