import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, literal, numerical_gradient, random_rows

import survproc as sp

TEN_UNITS = {
    "hours": [1873, 1922, 2018, 2135, 2314, 2576, 2010, 2107, 2397, 3936],
    "failed": [1] * 6 + [0] * 4,
}
ROWS = "Surv(start, stop, event) ~ "


def test_ten_units():
    km = sp.kaplan_meier("Surv(hours, failed) ~ 1", TEN_UNITS)
    assert km.at(TEN_UNITS["hours"][:6])["estimate"].round(3).tolist() == [
        *(0.9, 0.8, 0.686, 0.549, 0.411, 0.206)
    ]
    mean = km.restricted_mean(3936).iloc[0]
    assert (round(mean["estimate"], 1), round(mean["se"], 2)) == (2559.9, 286.46)
    close(km.at(2000)["estimate"], 0.8)
    assert round(km.at(2000, interpolate="linear")["estimate"][0], 3) == 0.707


def test_evaluation_is_tidy_right_continuous_and_flat_outside_the_data():
    km = sp.kaplan_meier(
        "Surv(t, d) ~ g", {"t": [0.3, 2, 1, 4], "d": [1, 0, 1, 0], "g": list("aabb")}
    )
    table = km.at([0, 0.1 + 0.2 - 1e-16, 99])
    assert table.columns.tolist() == ["curve", "time", "estimate", "se", "lower", "upper"]
    assert table["curve"].tolist() == ["g=a"] * 3 + ["g=b"] * 3
    close(table["estimate"], [1, 0.5, 0.5, 1, 1, 0.5])
    close(table.iloc[0, 2:], [1, 0, 1, 1])
    close(
        km.at([0.15, 0.5, 9], interpolate="linear")["estimate"], [0.75, 0.5, 0.5, 0.925, 0.75, 0.5]
    )


@pytest.mark.parametrize(
    ("event", "median"), [([1, 1, 1, 1], 2.5), ([1, 1, 0, 0], 5), ([1, 0, 0, 0], np.nan)]
)
def test_median_on_a_plateau_is_its_midpoint(event, median):
    km = sp.kaplan_meier("Surv(t, d)", {"t": [1, 2, 3, 8], "d": event})
    close(km.quantile(0.5)["estimate"], median)


def test_survival_times_the_censoring_curve_is_the_share_still_followed():
    data = random_rows(0, 200)
    times = np.arange(0.0, 15)
    survival, censoring = (
        sp.kaplan_meier("Surv(stop, event)", data, weights="w", reverse=reverse).at(times)[
            "estimate"
        ]
        for reverse in (False, True)
    )
    close(
        survival * censoring, [data["w"][data["stop"] > t].sum() / data["w"].sum() for t in times]
    )


def test_nelson_aalen_intervals():
    data, z = {"t": [1, 1, 2, 3], "d": [1, 1, 1, 0]}, stats.norm.ppf(0.95)
    se = np.sqrt(2 / 16 + 1 / 4)
    for conf_type, limits in [("log", np.exp([-z * se, z * se])), ("plain", [0, 1 + z * se])]:
        point = sp.nelson_aalen("Surv(t, d)", data, conf_type=conf_type, alpha=0.1).at(2)
        close(point.iloc[0, 2:], [1, se, *limits])


def test_mean_cumulative_with_equal_follow_up_is_a_sample_mean():
    counts = np.array([0, 1, 4, 2, 7])
    events = {"id": np.repeat(range(5), counts), "time": np.arange(1, 15) / 2}
    rows = sp.merge_episodes({"id": range(5), "end": [9] * 5}, id="id", stop="end", events=events)
    point = sp.mean_cumulative(ROWS + "1", rows, id="id").at(9)
    close(point[["estimate", "se"]], [counts.mean(), counts.std() / np.sqrt(5)])
    with pytest.raises(sp.DataError, match="id="):
        sp.mean_cumulative(ROWS + "1", rows)


def test_clustered_restricted_means_are_the_infinitesimal_jackknife():
    data = random_rows(1)
    family = pd.factorize(data["family"])[0]

    def statistics(scales):
        km = sp.kaplan_meier(ROWS + "s", data, weights=data["w"] * scales[family])
        a, b = km.restricted_mean(7)["estimate"]
        return np.array([a, b, b - a, b / a])

    expected = np.linalg.norm(numerical_gradient(statistics, np.ones(family.max() + 1)), axis=0)
    km = sp.kaplan_meier(ROWS + "s", data, weights="w", cluster="family")
    close(
        [*km.restricted_mean(7)["se"], *km.restricted_mean_contrasts(7)["se"]], expected, rtol=1e-7
    )


def test_contrast_of_independent_groups_adds_their_variances():
    km = sp.kaplan_meier(ROWS + "g", random_rows(2))
    means = km.restricted_mean(6).set_index("curve")
    row = km.restricted_mean_contrasts(6, reference="g=c").iloc[0]
    assert row[["curve", "reference", "contrast"]].tolist() == ["g=a", "g=c", "difference"]
    difference, se = (
        means["estimate"].iloc[0] - means["estimate"].iloc[2],
        np.hypot(*means["se"].iloc[::2]),
    )
    close(
        row[["estimate", "se", "pvalue"]], [difference, se, 2 * stats.norm.sf(abs(difference) / se)]
    )


@pytest.mark.parametrize(
    ("options", "emphasis"),
    [
        ({}, lambda n, s: 1),
        ({"weighting": "gehan"}, lambda n, s: n),
        ({"weighting": "tarone-ware"}, lambda n, s: n**0.5),
        ({"weighting": "fleming-harrington"}, lambda n, s: s),
        ({"rho": 0.5, "gamma": 2}, lambda n, s: s**0.5 * (1 - s) ** 2),
    ],
)
def test_weighted_logrank_with_delayed_entry_equals_its_definition(options, emphasis):
    data = random_rows(3)
    treated, survival, difference, variance = data["s"].to_numpy(), 1.0, 0.0, 0.0
    for _, at_risk, dead in literal.risk_sets(*literal.columns(data)):
        n, d, share = len(at_risk), len(dead), treated[at_risk].mean()
        difference += emphasis(n, survival) * (treated[dead].sum() - d * share)
        variance += emphasis(n, survival) ** 2 * d * share * (1 - share) * (n - d) / max(n - 1, 1)
        survival *= 1 - d / n
    test = sp.logrank(ROWS + "s", data, **options)
    close(
        [test.statistic, test.pvalue],
        [difference**2 / variance, stats.chi2.sf(difference**2 / variance, 1)],
    )


def test_pairwise_tests_use_each_pair_alone():
    data = random_rows(4, 90)
    table = sp.pairwise_logrank(ROWS + "g + strata(s)", data, adjust="bonferroni")
    expected = [sp.logrank(ROWS + "g + strata(s)", data[data["g"] != g]).pvalue for g in "cba"]
    close(table["pvalue"], expected)
    close(table["adjusted_pvalue"], np.minimum(3 * np.array(expected), 1))


def test_a_group_that_is_never_at_risk_costs_a_degree_of_freedom():
    data = random_rows(5)
    early = pd.DataFrame({"start": [0.0], "stop": 0.1, "event": 0, "g": "early"})
    test, plain = sp.logrank(ROWS + "g", pd.concat([data, early])), sp.logrank(ROWS + "g", data)
    close([test.statistic, test.df], [plain.statistic, 2])
    with pytest.raises(sp.DataError, match="cannot be compared"):
        sp.logrank(ROWS + "g + strata(g)", data)
    with pytest.raises(sp.DataError, match="groups"):
        sp.logrank(ROWS + "1", data)


def test_counting_process_counts():
    data = random_rows(6)
    process, times = sp.counting_process(ROWS + "x", data, weights="w", id="id"), [3, 0, 1, 2.5, 99]
    start, stop, event, _ = literal.columns(data)
    close(process.at_risk(times), [data["w"] @ ((start < t) & (t <= stop)) for t in times])
    close(process.events(times), [data["w"] @ (event & (stop <= t)) for t in times])
    close(
        sp.kaplan_meier(ROWS + "g", data, weights="w").at_risk(times).sum(), process.at_risk(times)
    )
    assert process.to_frame().columns.tolist() == ["start", "stop", "event", "weight", "id", "x"]
