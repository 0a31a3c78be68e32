"""Whether units age: the total-time-on-test plot, tests of exponentiality, and ageing classes."""

from collections.abc import Sequence
from typing import TypeAlias, cast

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
from survproc.reliability.life import LifeFit
from survproc.reliability.lives import read_lives
from survproc.reliability.redrawing import samples_like
from survproc.results.charts import Chart, chart
from survproc.results.hypothesis import HypothesisTest, hypothesis_test
from survproc.simulate.distributions import Frozen

_Life: TypeAlias = LifeFit | Frozen

_ALTERNATIVES = {
    "two-sided": "a monotone hazard",
    "increasing": "an increasing hazard",
    "decreasing": "a decreasing hazard",
    "nbu": "new better than used",
    "nwu": "new worse than used",
}


def _life_distribution(life: _Life) -> Frozen:
    distribution = cast(Frozen, getattr(life, "distribution", life))
    if not hasattr(distribution, "ppf") or distribution.cdf(0) > 1e-6:
        raise DataError("Give a fit_life result or a frozen SciPy distribution of positive lives.")
    return distribution


def _earliest_failure(distribution: Frozen) -> float:
    return max(float(distribution.ppf(0)), 0.0)


def ttt_transform(distribution: _Life, shares: ArrayLike) -> pd.Series:
    """A distribution's scaled total-time-on-test transform at these shares failed.

    Examples
    --------
    >>> import survproc as sp
    >>> from scipy import stats
    >>> sp.reliability.ttt_transform(stats.uniform(), [0.5, 1]).round(3).tolist()
    [0.75, 1.0]
    """
    from scipy.integrate import tanhsinh

    law = _life_distribution(distribution)
    shares = number_list("shares", shares)
    with np.errstate(all="ignore"):
        mean = law.mean()
        if not np.isfinite(mean) or not ((shares >= 0) & (shares <= 1)).all():
            raise DataError("The transform needs a finite mean life, and shares between 0 and 1.")
        # φ(p) = ∫ S(t) dt / mean, from 0 to F⁻¹(p). φ(1) = 1 needs no integral.
        begin = _earliest_failure(law)
        ends = np.maximum(law.ppf(np.where(shares < 1, shares, 0.5)), 0.0)
        areas = begin + tanhsinh(law.sf, begin, ends).integral
    scaled = np.where(shares < 1, areas / mean, 1.0)
    return pd.Series(scaled, pd.Index(shares, name="share"), name="ttt")


def _labelled(lives: _Life | Sequence[_Life] | dict[str, _Life]) -> dict[str, _Life]:
    """Name distributions by their family, and number them if there are several."""
    if isinstance(lives, dict):
        return lives
    listed = cast(Sequence[_Life], lives if isinstance(lives, list | tuple) else [lives])
    labelled = {}
    for number, life in enumerate(listed, 1):
        _life_distribution(life)
        # A fit's dist is a name already; SciPy's is a family that has one.
        family = getattr(life.dist, "name", life.dist)
        labelled[f"{family} {number}" if len(listed) > 1 else f"{family}"] = life
    return labelled


def ttt_plot(
    formula: str,
    data: TableLike,
    *,
    distributions: _Life | Sequence[_Life] | dict[str, _Life] = (),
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

    References
    ----------
    Barlow, R. E. and Campo, R. (1975). Total time on test processes and applications to failure data
    analysis. In Reliability and Fault Tree Analysis, 451–481. SIAM.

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
    times = np.append(0.0, sample.risk.times)
    survival = np.append(1.0, kaplan_meier(sample.risk, sample.weights))
    area = np.append(0.0, np.cumsum(survival[:-1] * np.diff(times)))  # ∫₀ᵗ S
    reached = 1 - survival[-1]
    if area[-1] == 0:
        raise DataError("Every failure is at time zero, so there is no time on test.")
    frame = pd.DataFrame({"time": times, "share": (1 - survival) / reached, "ttt": area / area[-1]})
    layers = [
        Series("guide", np.array([0, 1]), np.array([0, 1])),
        Series("line", frame["share"].to_numpy(), frame["ttt"].to_numpy(), "data"),
    ]
    grid = np.linspace(0, 1, 81)
    for name, distribution in _labelled(distributions).items():
        curve = ttt_transform(distribution, grid * reached).to_numpy()
        layers.append(Series("line", grid, curve / curve[-1], str(name)))
    return chart(
        title="Total time on test",
        reading="Above the diagonal and concave, units wear out; below and convex, they improve.",
        frame=frame,
        panels=[Panel("Share of the failures", "Scaled total time on test", layers)],
    )


def _time_on_test(sample: Sample) -> Array:
    """The total time on test at each failure."""
    risk = RiskSets.build(sample.grid, sample.response.event, slots="changes")
    totals = np.cumsum(risk.sum(sample.weights) * np.diff(risk.times, prepend=0.0))
    return np.repeat(totals, np.rint(risk.sum_events(sample.weights)).astype(np.intp))


def _used_against_new(sample: Sample) -> float:
    """Hollander and Proschan's P(X > Y + Z), which is 1/4 for exponential lives."""
    survival = np.append(1.0, kaplan_meier(sample.risk, sample.weights))
    times = sample.risk.times
    # ∫∫ S(y + z) dF(y) dF(z), with F gathered on at most 200 points.
    chosen = grid_points(-np.diff(survival), 200)
    mass = -np.diff(survival[np.append(0, chosen + 1)])
    sums = times[chosen] + times[chosen, None]
    return float(mass @ survival[np.searchsorted(times, sums, side="right")] @ mass)


def _used_against_new_if_exponential(
    sample: Sample, failures: int, draws: int, rng: Seed, progress: bool | None
) -> Array:
    """The statistic in samples of exponential lives that are censored as this one was."""
    response = sample.response
    entry = 0 if response.start is None else response.start
    mean = sample.weights @ (response.stop - entry) / failures
    samples = samples_like(
        sample, isf=lambda q: -mean * np.log(q), sf=lambda t: np.exp(-t / mean), rng=generator(rng)
    )
    rounds = tracked(range(draws), draws, "Simulating", progress)
    return np.array([_used_against_new(next(samples)) for _ in rounds])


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

    References
    ----------
    Epstein, B. (1960). Tests for the validity of the assumption that the underlying distribution of
    life is exponential, part I. Technometrics 2, 83–101.

    Hollander, M. and Proschan, F. (1972). Testing whether new is better than used. Annals of
    Mathematical Statistics 43, 1136–1146.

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
        statistic = _used_against_new(sample)
        simulated = _used_against_new_if_exponential(sample, len(totals), draws, rng, progress)
        expected = simulated.mean()
        # Ageing makes the chance small. simulated_pvalue takes the upper tail of positive values.
        sign = 1 if alternative == "nwu" else -1
        pvalue = simulated_pvalue(1 + sign * statistic, 1 + sign * simulated)
    else:
        # Under a constant hazard the scaled totals, but for the last, are ordered uniforms.
        count = len(totals) - 1
        statistic = totals[:-1].sum() / totals[-1]
        expected = count / 2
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


def ageing_classes(distribution: _Life) -> pd.Series:
    """Which of IFR, IFRA, NBU, DFR, DFRA and NWU a life distribution belongs to.

    The definitions are checked on 600 quantiles that leave out 1e-10 of each tail. The exponential
    belongs to all six.

    References
    ----------
    Barlow, R. E. and Proschan, F. (1975). Statistical Theory of Reliability and Life Testing. Holt,
    Rinehart and Winston.

    Examples
    --------
    >>> import survproc as sp
    >>> from scipy import stats
    >>> sp.reliability.ageing_classes(stats.weibull_min(2)).loc[lambda is_in: is_in].index.tolist()
    ['IFR', 'IFRA', 'NBU']
    """
    law = _life_distribution(distribution)
    levels = np.append(np.geomspace(1e-10, 0.05, 150), np.linspace(0.06, 23, 450))
    with np.errstate(all="ignore"):
        times = law.isf(np.exp(-levels))  # where H(t) reaches each level
        # A spell in which nothing can fail is part of the hazard too.
        begin = _earliest_failure(law)
        safe_spell = begin * np.linspace(0.1, 1, 10) if begin else np.zeros(0)
        times = np.unique(np.append(times[times > 0], safe_spell))
        cumulative = -law.logsf(times)
        rate = np.exp(law.logpdf(times) + cumulative)  # f / S
        sums = times[:, None] + times
        joint = -law.logsf(sums)  # H(s + t)
    apart = cumulative[:, None] + cumulative  # H(s) + H(t)
    # Where the tail has underflowed, the joint hazard is only known to be large.
    large = np.where(sums >= law.ppf(1), np.inf, apart)
    joint = np.where(np.isfinite(joint), joint, large)
    average = cumulative / times
    # IFR: the rate rises. IFRA: H(t) / t rises. NBU: H(s + t) ≥ H(s) + H(t).
    pairs = [(rate[1:], rate[:-1]), (average[1:], average[:-1]), (joint, apart)]
    ages = [bool((later >= earlier * (1 - 1e-5)).all()) for later, earlier in pairs]
    improves = [bool((later <= earlier * (1 + 1e-5)).all()) for later, earlier in pairs]
    return pd.Series(ages + improves, ["IFR", "IFRA", "NBU", "DFR", "DFRA", "NWU"], name="member")
