"""How far a fitted life distribution is from the data: tests, and the probability plot.

References
----------
Anderson, T. W. and Darling, D. A. (1954). A test of goodness of fit. Journal of the American
Statistical Association 49, 765–769.

Lilliefors, H. W. (1967). On the Kolmogorov–Smirnov test for normality with mean and variance
unknown. Journal of the American Statistical Association 62, 399–402.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from survproc.data.sample import Sample
from survproc.diagnostics.lattice import Rounding, coarseness, stated, taken_as_exact
from survproc.diagnostics.rounding import HARMLESS
from survproc.diagnostics.unrounding import (
    Fitting,
    Unrounded,
    has_frequencies,
    lattice_of,
    one_row_each,
    unround,
)
from survproc.engine.arrays import Array
from survproc.engine.deferred import special
from survproc.engine.multipliers import Seed, generator, simulated_pvalue, tracked
from survproc.engine.product_limit import kaplan_meier
from survproc.errors import DataError
from survproc.models.aft.families import FAMILIES
from survproc.models.nonparametric.turnbull import turnbull_curves
from survproc.plotting.shapes import ProbabilityPaper
from survproc.reliability.estimation import point_estimate
from survproc.reliability.forms import Form
from survproc.reliability.likelihood import LifeEstimate
from survproc.reliability.redrawing import require_redrawable, samples_from_fit
from survproc.reliability.weibull_estimators import median_ranks, ordered_lives
from survproc.results.intensity import RowHazard


def distances(sample: Sample, form: Form, theta: Array) -> Array:
    """Kolmogorov's and Anderson and Darling's, between the Kaplan–Meier curve and the fit."""
    response = sample.response
    # Both curves are conditional on reaching the first entry.
    entry = -np.inf if response.start is None or not response.start.all() else response.start.min()
    ends = np.append(sample.risk.times, response.stop.max())
    log_survival = form.call("logsf", theta, ends) - form.call("logsf", theta, entry)
    # On stretch j the empirical curve F̂ is level, while F rises from fitted[j] to fitted[j + 1].
    empirical = np.append(0.0, 1 - kaplan_meier(sample.risk, sample.weights))
    fitted = np.append(0.0, -np.expm1(log_survival))
    if empirical[-1] == 1:
        fitted[-1] = 1.0

    # D = sup |F̂ − F|
    kolmogorov = max(np.abs(empirical - fitted[:-1]).max(), np.abs(empirical - fitted[1:]).max())
    # A² = n ∫ (F̂ − u)² / (u (1 − u)) du, with u = F, in closed form on each stretch.
    # Keeps the logs finite. A point this far out gives a huge statistic either way.
    u = np.clip(fitted, 1e-300, 1 - 1e-16)
    pieces = (
        empirical**2 * np.diff(np.log(u))
        - (1 - empirical) ** 2 * np.diff(np.log1p(-u))
        - np.diff(u)
    )
    units = sample.weights[~sample.continued].sum()
    return np.array([kolmogorov, units * pieces.sum()])


def _unrounded(
    sample: Sample, form: Form, method: str, rounding: Rounding, rng: Seed
) -> Unrounded[LifeEstimate] | None:
    """The fit to exact lives drawn within their steps; None if the times can stand as they are."""
    step, direction = stated(rounding)
    if rounding is None or (step is None and coarseness(sample, frequencies=True) <= HARMLESS):
        return None
    lattice = lattice_of(sample, step)
    if has_frequencies(sample, robust=False):
        sample, _ = one_row_each(sample)

    def fit(exact: Sample) -> LifeEstimate:
        return point_estimate(exact, form.dist, method, form.components, None)

    def hazard(found: LifeEstimate) -> RowHazard:
        return lambda _, times: -found.likelihood.form.call("logsf", found.maximum.params, times)

    return unround(sample, lattice, direction, Fitting(fit, hazard), rng)


def simulated_tests(
    sample: Sample,
    form: Form,
    theta: Array,
    method: str,
    draws: int,
    rng: Seed,
    progress: bool | None,
    rounding: Rounding,
) -> pd.DataFrame:
    require_redrawable(sample)
    notes: tuple[str, ...] = ()
    try:
        exact = _unrounded(sample, form, method, rounding, rng)
    except DataError as error:
        exact, notes = None, (taken_as_exact(str(error), rounding),)
    if exact is not None:
        notes = exact.notes
        sample = exact.sample
        form = exact.fit.likelihood.form
        theta = exact.fit.maximum.params
    samples = samples_from_fit(sample, form, theta, generator(rng))
    simulated = []
    for _ in tracked(range(draws), draws, "Refitting", progress):
        drawn = next(samples)
        found = point_estimate(drawn, form.dist, method, form.components, None)
        simulated.append(distances(drawn, found.likelihood.form, found.maximum.params))
    observed = distances(sample, form, theta)
    columns = {"statistic": observed, "pvalue": simulated_pvalue(observed, np.array(simulated))}
    table = pd.DataFrame(columns, ["Lilliefors", "Anderson–Darling"])
    table.attrs["notes"] = notes
    return table


def _positions(sample: Sample) -> tuple[Array, Array]:
    """Median ranks where they exist, and otherwise the middles of the nonparametric curve's steps."""
    response = sample.response
    if response.upper is not None:
        curve = turnbull_curves(sample, "log", 0.05)
        return curve.time, 1 - curve.estimate
    if response.start is None and sample.whole_weights and sample.weights.sum() < 1e7:
        times, event = ordered_lives(sample)
        return times[event], median_ranks(event)
    after = kaplan_meier(sample.risk, sample.weights)
    before = np.append(1.0, after[:-1])
    return sample.risk.times, 1 - (after + before) / 2


def probability_paper(
    sample: Sample, form: Form, params: pd.Series, quantiles: Callable[[Array], pd.DataFrame]
) -> ProbabilityPaper:
    """``quantiles`` gives the fitted lives, with their bounds, at some shares failed."""
    # Only a location-scale family has paper on which it is straight. Others go on Weibull paper.
    has_paper = form.dist in FAMILIES and form.dist != "gamma"
    family = FAMILIES[form.dist if has_paper else "weibull"]
    law = family.law_at(np.zeros(0))
    times, shares = _positions(sample)
    shown = (shares > 0) & (shares < 1) & (times > 0)
    lowest = min(shares[shown].min(initial=0.5) / 2, 0.05)
    highest = max((1 + shares[shown].max(initial=0.5)) / 2, 0.7)
    line = quantiles(special.expit(np.linspace(special.logit(lowest), special.logit(highest), 60)))
    title = f"{form.title} fit"
    if len(params) < 4:
        title += ": " + ", ".join(f"{name} {value:.4g}" for name, value in params.items())
    return ProbabilityPaper(
        title,
        sample.time_unit,
        family.log_time,
        lambda p: law.quantile(np.log1p(-p)),
        times[shown],
        shares[shown],
        line,
    )
