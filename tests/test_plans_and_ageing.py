import itertools
import warnings

import numpy as np
import pytest
from scipy import optimize, stats
from support import close, random_rows

import survproc as sp
from survproc import reliability, simulate
from survproc.reliability import Plan

FAILURES = [100, 300, 600]
ROWS = "Surv(start, stop, event)"


@pytest.mark.parametrize(
    ("plan", "stops", "total", "unbiased", "degrees"),
    [
        (Plan(5, "U", failures=3), None, 2200, 2 / 2200, (6, 6)),
        (Plan(5, "R", failures=3), None, 3000, 2 / 3000, (6, 6)),
        (Plan(5, "R", time=800), None, 4000, 3 / 4000, (6, 8)),
        (Plan(5, "M", time=800, failures=3), None, 3000, 2 / 3000, (6, 6)),
        (Plan(5, "M", time=800, failures=4), None, 4000, 3 / 4000, (6, 8)),
        (Plan(2, "R"), [700, 300], 1000, 3 / 1000, (6, 8)),
        (Plan(5, "U"), [700, 300], 2000, 15 / 8000, None),
    ],
)
def test_totals_rates_and_chi_squared_bounds(plan, stops, total, unbiased, degrees):
    test = plan.analyse(FAILURES, stops)
    close([test.total_time, test.rate, test.unbiased_rate], [total, 3 / total, unbiased])
    table = test.bounds(50)
    assert set(table["kind"]) == {"exact" if degrees else "approximate"}
    assert test.is_unbiased == bool(degrees)
    low, high = table.loc["rate", ["lower", "upper"]]
    if degrees:
        close([low, high], stats.chi2.ppf([0.025, 0.975], degrees) / (2 * total))
    else:
        close(
            -2
            * (3 * np.log(np.array([low, high]) * total / 3) - np.array([low, high]) * total + 3),
            [stats.chi2.ppf(0.95, 1)] * 2,
        )
    close(table.iloc[1:, 1:3], [[1 / high, 1 / low], np.exp([-50 * high, -50 * low])])
    close(test.bounds(alpha=0.025, side="lower").iloc[:, 1:3], [[low, np.inf], [1 / high, np.inf]])


def test_type_i_without_replacement_is_binomial_and_the_textbook_interval_is_approximate():
    test = Plan(5, "U", time=800).analyse(FAILURES)
    shares = stats.binomtest(3, 5).proportion_ci()
    close(test.bounds().loc["rate", ["lower", "upper"]], -np.log1p(-np.array(shares)) / 800)
    textbook = test.bounds(method="chi2").loc["rate"]
    close(textbook[["lower", "upper"]], stats.chi2.ppf([0.025, 0.975], 6) / 5200)
    assert textbook["kind"] == test.bounds(method="normal")["kind"].iloc[0] == "approximate"


@pytest.mark.parametrize("replacement", "URM")
def test_no_failures_still_give_a_bound(replacement):
    test = Plan(10, replacement, time=100).analyse()
    close(
        test.bounds(side="lower", alpha=0.1).loc["mttf"].iloc[:3],
        [np.inf, 1000 / np.log(10), np.inf],
    )
    assert "exact" in str(test)


@pytest.mark.parametrize(
    ("plan", "stops", "reason"),
    [
        (Plan(2, "U", time=999), None, "exceed the 2 units"),
        (Plan(5, "U", failures=2), None, "exceed the 2 that end it"),
        (Plan(5, "R", failures=4), None, "until failure 4"),
        (Plan(5, "R", time=500), None, "600 comes after its end"),
        (Plan(5, "U"), [1], "needs 2 times"),
        (Plan(5, "U", time=999), [1, 2], "only for a plan"),
    ],
)
def test_data_that_contradict_the_plan(plan, stops, reason):
    with pytest.raises(sp.DataError, match=reason):
        plan.analyse(FAILURES, stops)


def test_ttt_points_and_transforms():
    lives = np.sort(np.random.default_rng(0).weibull(2, 20))
    totals = np.array([np.minimum(lives, t).sum() for t in [0, *lives]])
    chart = reliability.ttt_plot("Surv(t)", {"t": lives}, distributions=stats.expon())
    close(chart.to_frame()[["share", "ttt"]].T, [np.arange(21) / 20, totals / totals[-1]])
    close(*chart.plot().lines[-1].get_data())
    type_ii = {"t": np.minimum(lives, lives[11]), "d": lives <= lives[11]}
    close(reliability.ttt_plot("Surv(t, d)", type_ii).to_frame()["ttt"], totals[:13] / totals[12])
    close(
        reliability.ttt_transform(stats.weibull_min(2), [0.3]), stats.gamma(0.5).cdf(-np.log(0.7))
    )
    test = reliability.exponentiality_test("Surv(t)", {"t": lives}, alternative="increasing")
    close(
        [test.statistic, test.pvalue],
        [totals[1:-1].sum() / totals[-1], stats.irwinhall(19).sf(test.statistic)],
    )


def test_new_better_than_used():
    lives = np.random.default_rng(1).weibull(2, 25)
    tests = [
        reliability.exponentiality_test("Surv(t)", {"t": lives}, alternative=a, draws=199)
        for a in ("nbu", "nwu")
    ]
    close(
        tests[0].statistic, np.mean([x > y + z for x, y, z in itertools.product(lives, repeat=3)])
    )
    assert tests[0].pvalue < 0.05 < 0.95 < tests[1].pvalue


class Parallel(stats.rv_continuous):
    """The longer of two exponential lives with unlike rates: IFRA, though not IFR."""

    def _sf(self, x):
        return np.exp(-x) + np.exp(-5 * x) - np.exp(-6 * x)

    def _cdf(self, x):
        return np.expm1(-x) * np.expm1(-5 * x)

    def _pdf(self, x):
        return np.exp(-x) + 5 * np.exp(-5 * x) - 6 * np.exp(-6 * x)


@pytest.mark.parametrize(
    ("law", "classes"),
    [
        (stats.expon(scale=1e6), "IFR IFRA NBU DFR DFRA NWU"),
        (stats.gamma(1.1), "IFR IFRA NBU"),
        (stats.uniform(), "IFR IFRA NBU"),
        (stats.expon(3), "IFR IFRA NBU"),
        (stats.weibull_min(0.7), "DFR DFRA NWU"),
        (stats.lomax(3), "DFR DFRA NWU"),
        (stats.lognorm(1), ""),
        (Parallel(a=0)(), "IFRA NBU"),
    ],
)
def test_ageing_classes(law, classes):
    found = reliability.ageing_classes(law)
    assert found.index[found].tolist() == classes.split()


@pytest.mark.parametrize(
    ("draw", "mean", "variance"),
    [
        (lambda: simulate.poisson(4000, 1.5, until=2, rng=0), 3, 3),
        (lambda: simulate.poisson(4000, until=2, mean=lambda t: t**2, rng=0), 4, 4),
        (lambda: simulate.poisson(4000, until=2, mixing=stats.gamma(2, scale=0.5), rng=0), 2, 4),
        (
            lambda: simulate.doubly_stochastic(
                4000, lambda t, rng: t * rng.exponential(), until=2, rng=0
            ),
            2,
            6,
        ),
        (lambda: simulate.renewal(4000, stats.gamma(2, scale=0.025), until=2, rng=0), 39.75, 20.06),
    ],
)
def test_counts_of_simulated_processes(draw, mean, variance):
    rows = draw()
    counts = rows.groupby("id")["event"].sum()
    close(counts.mean(), mean, atol=3 * np.sqrt(variance / 4000))
    close(counts.var(), variance, rtol=0.12)
    assert sp.counting_process(ROWS, rows, id="id").at_risk(1.9) == 4000


def test_poisson_fits_in_closed_form():
    rows = simulate.poisson(30, until=5, mean=lambda t: (t / 2) ** 1.6, rng=0)
    times = rows.query("event == 1")["stop"]
    shape = len(times) / np.log(5 / times).sum()
    power, flat = (
        reliability.fit_repairable(ROWS, rows, id="id", model=m)
        for m in ("power_law", "homogeneous")
    )
    close(
        [*power.params, power.bse["shape"]],
        [5 * (30 / len(times)) ** (1 / shape), shape, shape / np.sqrt(len(times))],
        rtol=1e-6,
    )
    close(power.llf, sp.aft(ROWS, rows, id="id").llf)
    close(flat.params, len(times) / 150)
    for fit in power, flat:
        close(
            fit.mean_events(5)[["estimate", "se"]],
            np.array([len(times), np.sqrt(len(times))]) / 30,
            rtol=1e-6,
        )
    close(
        reliability.trend_test(ROWS, rows, id="id").statistic,
        (times.mean() - 2.5) / (5 / np.sqrt(12 * len(times))),
    )
    assert flat.lr_test(power).pvalue < 0.001
    assert (
        sp.diagnostics.residual_process(flat).pvalue
        < 0.01
        < sp.diagnostics.residual_process(power).pvalue
    )
    assert sp.diagnostics.residual_process(power, method="simulate", draws=39).pvalue > 0.05


def test_gamma_mixed_fit_is_negative_binomial():
    ends = np.linspace(2, 6, 60)
    rows = simulate.poisson(60, 2, until=ends, mixing=stats.gamma(2, scale=0.5), rng=0)
    counts = rows.groupby("id")["event"].sum()
    fit = reliability.fit_repairable(ROWS, rows, id="id", model="gamma_mixed")
    best = optimize.fmin(
        lambda p: -stats.nbinom.logpmf(counts, 1 / p[1], 1 / (1 + p[0] * p[1] * ends)).sum(),
        [2, 0.5],
        xtol=1e-9,
        ftol=1e-13,
        disp=0,
    )
    close(fit.params, best, rtol=1e-6)
    test = reliability.common_rate_test(ROWS, rows, id="id")
    close([test.statistic, test.pvalue], stats.chisquare(counts, ends * counts.sum() / ends.sum()))
    assert sp.diagnostics.residual_process(fit, by="id < 30").pvalue > 0.05
    with pytest.warns(sp.ConvergenceWarning, match="variance: the estimate is zero"):
        reliability.fit_repairable(
            ROWS,
            simulate.renewal(20, stats.gamma(9), until=90, rng=0),
            id="id",
            model="gamma_mixed",
        )
    with pytest.raises(sp.DataError, match="id="):
        reliability.fit_repairable(ROWS, random_rows(0))


@pytest.mark.parametrize("mixing", [None, stats.gamma(20, scale=0.05)])
def test_a_mixing_variance_is_zero_just_when_counts_vary_less_than_poisson_ones(mixing):
    for seed in range(25):
        rows = simulate.poisson(20, 2, until=5, mixing=mixing, rng=seed)
        counts = rows.groupby("id")["event"].sum()
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = reliability.fit_repairable(ROWS, rows, id="id", model="gamma_mixed")
        assert fit.converged == (counts.var(ddof=0) > counts.mean() + 1e-9) == (not caught)
