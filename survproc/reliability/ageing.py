"""Whether units age: the total-time-on-test plot, tests of exponentiality, and ageing classes."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survproc.data.reading import DataOptions
from survproc.data.sample import Sample
from survproc.data.tables import ColumnLike, TableLike
from survproc.data.values import number_list
from survproc.engine.arrays import Array
from survproc.engine.multipliers import Seed, generator, grid_points, simulated_pvalue, tracked
from survproc.engine.product_limit import kaplan_meier
from survproc.engine.risksets import RiskSets
from survproc.errors import DataError, check_choice, check_count
from survproc.plotting.shapes import Panel, Series
from survproc.reliability.lives import read_lives
from survproc.reliability.redrawing import samples_like
from survproc.results.charts import Chart, chart
from survproc.results.hypothesis import HypothesisTest, hypothesis_test

_ALTERNATIVES = {
    "two-sided": "a monotone hazard",
    "increasing": "an increasing hazard",
    "decreasing": "a decreasing hazard",
    "nbu": "new better than used",
    "nwu": "new worse than used",
}


def _life_distribution(distribution: Any) -> Any:
    distribution = getattr(distribution, "distribution", distribution)
    if not hasattr(distribution, "ppf") or distribution.cdf(0) > 1e-6:
        raise DataError("Give a fit_life result or a frozen SciPy distribution of positive lives.")
    return distribution


def ttt_transform(distribution: Any, shares: ArrayLike) -> pd.Series:
    """A distribution's scaled total-time-on-test transform at these shares failed.

    Examples
    --------
    >>> import survproc as sp
    >>> from scipy import stats
    >>> sp.reliability.ttt_transform(stats.uniform(), [0.5, 1]).round(3).tolist()
    [0.75, 1.0]
    """
    from scipy.integrate import tanhsinh

    distribution, shares = _life_distribution(distribution), number_list("shares", shares)
    with np.errstate(all="ignore"):
        mean = distribution.mean()
        if not np.isfinite(mean) or not ((shares >= 0) & (shares <= 1)).all():
            raise DataError("The transform needs a finite mean life, and shares between 0 and 1.")
        begin, ends = (
            max(distribution.ppf(0), 0.0),
            np.maximum(distribution.ppf(np.where(shares < 1, shares, 0.5)), 0.0),
        )
        areas = begin + tanhsinh(distribution.sf, begin, ends).integral
    return pd.Series(
        np.where(shares < 1, areas / mean, 1.0), pd.Index(shares, name="share"), name="ttt"
    )


def ttt_plot(
    formula: str,
    data: TableLike,
    *,
    distributions: Any = (),
    weights: ColumnLike = None,
    missing: str = "drop",
    time_unit: str | None = None,
) -> Chart:
    """The scaled total time on test against the share failed.

    It is straight for a constant hazard, concave for an increasing one, convex for a decreasing
    one, and convex then concave for a bathtub. Censored data use the Kaplan–Meier curve; if that
    ends above zero, both axes are scaled to the last failure.

    Parameters
    ----------
    distributions : fit_life result or frozen SciPy distribution, or a list or dict of them
        Their transforms are drawn too, on the same scaling.

    Examples
    --------
    >>> import survproc as sp
    >>> sp.reliability.ttt_plot("Surv(t)", {"t": [1, 2, 7]}).to_frame()["ttt"].round(3).tolist()
    [0.0, 0.3, 0.5, 1.0]
    """
    sample = read_lives(
        formula, data, DataOptions(weights=weights, missing=missing, time_unit=time_unit)
    )
    sample.require_events("the total time on test")
    survival, times = (
        np.append(1.0, kaplan_meier(sample.risk, sample.weights)),
        np.append(0.0, sample.risk.times),
    )
    area, reached = np.append(0.0, np.cumsum(survival[:-1] * np.diff(times))), 1 - survival[-1]
    if area[-1] == 0:
        raise DataError("Every failure is at time zero, so there is no time on test.")
    frame = pd.DataFrame({"time": times, "share": (1 - survival) / reached, "ttt": area / area[-1]})
    layers = [
        Series("guide", np.array([0, 1]), np.array([0, 1])),
        Series("line", frame["share"].to_numpy(), frame["ttt"].to_numpy(), "data"),
    ]
    if not isinstance(distributions, dict):
        given = distributions if isinstance(distributions, list | tuple) else [distributions]
        distributions = {
            f"{getattr(d.dist, 'name', d.dist)}" + f" {j + 1}" * (len(given) > 1): d
            for j, d in enumerate(map(_checked, given))
        }
    grid = np.linspace(0, 1, 81)
    for name, distribution in distributions.items():
        curve = ttt_transform(distribution, grid * reached).to_numpy()
        layers.append(Series("line", grid, curve / curve[-1], str(name)))
    return chart(
        title="Total time on test",
        reading="Above the diagonal and concave, units wear out; below and convex, they improve.",
        frame=frame,
        panels=[Panel("Share of the failures", "Scaled total time on test", layers)],
    )


def _checked(distribution: Any) -> Any:
    _life_distribution(distribution)
    return distribution


def _time_on_test(sample: Sample) -> Array:
    """The total time on test at each failure."""
    risk = RiskSets.build(sample.grid, sample.response.event, slots="changes")
    totals = np.cumsum(risk.sum(sample.weights) * np.diff(risk.times, prepend=0.0))
    return np.repeat(totals, np.rint(risk.sum_events(sample.weights)).astype(np.intp))


def _used_against_new(sample: Sample) -> float:
    """Hollander and Proschan's P(X > Y + Z), which is 1/4 for exponential lives."""
    survival, times = np.append(1.0, kaplan_meier(sample.risk, sample.weights)), sample.risk.times
    chosen = grid_points(-np.diff(survival), 200)
    mass = -np.diff(survival[np.append(0, chosen + 1)])
    return float(
        mass
        @ survival[np.searchsorted(times, times[chosen] + times[chosen, None], side="right")]
        @ mass
    )


def exponentiality_test(
    formula: str,
    data: TableLike,
    *,
    alternative: str = "two-sided",
    draws: int = 1000,
    rng: Seed = 0,
    progress: bool | None = None,
    weights: ColumnLike = None,
    missing: str = "drop",
    time_unit: str | None = None,
) -> HypothesisTest:
    """Test a constant hazard against ageing or its opposite.

    Parameters
    ----------
    alternative : {"two-sided", "increasing", "decreasing", "nbu", "nwu"}
        The first three add up the points of the TTT plot, which is exact for complete and Type II
        samples. "nbu" (new better than used) and "nwu" are Hollander and Proschan's test,
        simulated under the sample's own censoring with ``draws``, ``rng`` and ``progress``.

    Examples
    --------
    >>> import survproc as sp
    >>> aircon = sp.datasets.load("aircon")
    >>> test = sp.reliability.exponentiality_test("Surv(hours)", aircon, alternative="decreasing")
    >>> round(test.pvalue, 3)
    0.007
    """
    from scipy import stats

    check_choice("alternative", alternative, _ALTERNATIVES)
    check_count("draws", draws)
    sample = read_lives(
        formula, data, DataOptions(weights=weights, missing=missing, time_unit=time_unit)
    )
    totals = _time_on_test(sample)
    if len(totals) < 3 or not sample.whole_weights or totals[-1] == 0:
        raise DataError("The test needs at least three failures, and weights that are counts.")
    if alternative in ("nbu", "nwu"):
        mean, sign = (
            sample.weights
            @ (
                sample.response.stop
                - (0 if sample.response.start is None else sample.response.start)
            )
            / len(totals),
            1 if alternative == "nwu" else -1,
        )
        samples = samples_like(
            sample, lambda q: -mean * np.log(q), lambda t: np.exp(-t / mean), generator(rng)
        )
        simulated = np.array(
            [
                _used_against_new(next(samples))
                for _ in tracked(range(draws), draws, "Simulating", progress)
            ]
        )
        statistic, expected = _used_against_new(sample), simulated.mean()
        pvalue = simulated_pvalue(1 + sign * statistic, 1 + sign * simulated)
    else:
        count = len(totals) - 1
        statistic, expected = totals[:-1].sum() / totals[-1], count / 2
        law = stats.irwinhall(count) if count <= 2000 else stats.norm(expected, np.sqrt(count / 12))
        tails = {"increasing": law.sf(statistic), "decreasing": law.cdf(statistic)}
        pvalue = tails.get(alternative, min(2 * min(tails.values()), 1.0))
    return hypothesis_test(
        statistic=float(statistic),
        pvalue=float(pvalue),
        title=f"Test of exponential lives against {_ALTERNATIVES[alternative]}",
        facts=tuple(sample.facts()),
        table=pd.DataFrame({"observed": [statistic], "expected": [expected]}, ["statistic"]),
    )


def ageing_classes(distribution: Any) -> pd.Series:
    """Which of IFR, IFRA, NBU, DFR, DFRA and NWU a life distribution belongs to.

    The definitions are checked on 600 quantiles that leave out 1e-10 of each tail. The exponential
    belongs to all six.

    Examples
    --------
    >>> import survproc as sp
    >>> from scipy import stats
    >>> sp.reliability.ageing_classes(stats.weibull_min(2)).loc[lambda is_in: is_in].index.tolist()
    ['IFR', 'IFRA', 'NBU']
    """
    distribution = _life_distribution(distribution)
    with np.errstate(all="ignore"):
        times = distribution.isf(
            np.exp(-np.append(np.geomspace(1e-10, 0.05, 150), np.linspace(0.06, 23, 450)))
        )
        # A spell in which nothing can fail is part of the hazard too.
        begin = max(distribution.ppf(0), 0.0)
        times = np.unique(
            np.append(times[times > 0], begin * np.linspace(0.1, 1, 10) if begin else [])
        )
        hazard = -distribution.logsf(times)
        rates = np.exp(distribution.logpdf(times) + hazard)
        joint = -distribution.logsf(times[:, None] + times)
    apart = hazard[:, None] + hazard
    # Where the tail has underflowed, the joint hazard is only known to be large.
    joint = np.where(
        np.isfinite(joint),
        joint,
        np.where(times[:, None] + times >= distribution.ppf(1), np.inf, apart),
    )
    pairs = [(rates[1:], rates[:-1]), ((hazard / times)[1:], (hazard / times)[:-1]), (joint, apart)]
    ages = [bool((later >= earlier * (1 - 1e-5)).all()) for later, earlier in pairs]
    improves = [bool((later <= earlier * (1 + 1e-5)).all()) for later, earlier in pairs]
    return pd.Series(ages + improves, ["IFR", "IFRA", "NBU", "DFR", "DFRA", "NWU"], name="member")
