"""Test plans for exponential lives."""

import numpy as np
import pytest
from scipy import stats
from support import close

import survproc as sp
from survproc.reliability import Plan

FAILURES = [100, 300, 600]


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
