"""Total time on test, and classes of ageing."""

import itertools

import numpy as np
import pytest
from scipy import stats
from support import close

from survproc import reliability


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
