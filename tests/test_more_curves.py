"""Bands, smoothing, life tables and Turnbull's estimate."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, interval_data, prepared, r_cases, random_rows

import survproc as sp
from survproc.engine import bands


@r_cases("nonparametric", "bands")
def test_bands_against_km_ci(r):
    case = r["case"]
    km = sp.kaplan_meier("Surv(time, status)", prepared(case["data"]))
    options = {"alpha": 1 - case["level"], "start": r["range"][0], "stop": r["range"][1]}
    method = "hall-wellner" if "hall" in case["method"] else "equal-precision"
    points = km.band(
        method=method, conf_type="log-log" if "log" in case["method"] else "plain", **options
    ).at(r["times"])
    # km.ci reads its bounds from tables printed for ranges in steps of 0.02.
    for limit in "lower", "upper":
        close(points[limit] - points["estimate"], np.subtract(r[limit], r["survival"]), rtol=0.01)


def test_hall_wellner_bound_over_the_whole_range_is_kolmogorovs():
    for alpha in 0.3, 0.05, 0.0007:
        close(bands.hall_wellner(0, 1, alpha), stats.kstwobign.isf(alpha), rtol=1e-6)
    close(bands.hall_wellner(0.5, 0.5, 0.05), stats.norm.ppf(0.975) / 2, rtol=1e-3)


def test_simulated_and_analytic_bands_agree_and_are_nan_outside_their_range():
    data = random_rows(0, 2000, tied=False)
    curves = [
        sp.nelson_aalen("Surv(start, stop, event)", data, robust=robust) for robust in (False, True)
    ]
    curves.append(sp.cox("Surv(start, stop, event)", data).baseline())
    widths = [
        c.band(start=1, stop=15, draws=4000).at([0.5, 5, 20]).eval("upper - lower") for c in curves
    ]
    for width in widths:
        assert width.isna().tolist() == [True, False, True]
        close(width, widths[0], rtol=0.04)


def test_smoothing_is_the_kernel_sum_and_has_no_bias_at_the_boundaries():
    na = sp.nelson_aalen("Surv(stop, event)", random_rows(1, 300, tied=False))
    points = na.to_frame()
    weights = 0.75 * np.maximum(1 - ((points["time"] - 5) / 2) ** 2, 0) / 2
    jumps = points["events"] / points["at_risk"]
    close(
        na.smooth(bandwidth=2).at(5)[["estimate", "se"]],
        [weights @ jumps, np.sqrt(weights**2 @ (jumps / points["at_risk"]))],
    )

    # Lives at the quantiles of the hazard 1 + t, followed to time 1.
    lives = np.sqrt(1 - 2 * np.log((np.arange(20_000) + 0.5) / 20_000)) - 1
    linear = sp.kaplan_meier("Surv(t, d)", {"t": np.minimum(lives, 1), "d": lives < 1})
    close(
        linear.smooth(bandwidth=0.4).at([0, 0.1, 0.5, 1, 1.1])["estimate"],
        [1, 1.1, 1.5, 2, np.nan],
        rtol=2e-3,
    )


def test_automatic_bandwidth_follows_a_bump_in_a_cox_baseline_and_an_additive_effect():
    def bump(times):
        return stats.norm.cdf(times, 0.5, 0.08) / 2

    data = sp.simulate.additive(
        {"x": [0, 1] * 10_000}, {"x": bump}, censoring=sp.simulate.type_i(1), rng=0
    )
    times = np.array([0.1, 0.5, 0.9])
    truth = stats.norm.pdf(times, 0.5, 0.08) / 2
    close(
        sp.aalen("Surv(time, event) ~ x", data).cumulative.smooth().at(times)["estimate"][3:],
        truth,
        atol=0.4,
    )
    close(
        sp.cox("Surv(time, event) ~ strata(x)", data).baseline().smooth().at(times)["estimate"][3:],
        1 + truth,
        atol=0.4,
    )


@r_cases("nonparametric", "tables")
def test_life_table_against_kmsurv(r):
    edges, expected = [*r["edges"], np.inf], r["table"]
    table = sp.life_table("Surv(time, status) ~ 1", prepared(r["case"]["data"]), edges)
    pairs = {
        "entered": "nsubs",
        "at_risk": "nrisk",
        "survival": "surv",
        "se": "se.surv",
        "density": "pdf",
    }
    for ours, theirs in (
        pairs | {"density_se": "se.pdf", "hazard": "hazard", "hazard_se": "se.hazard"}
    ).items():
        close(table[ours], expected[theirs])
    close(
        sp.life_table_from_counts(edges, expected["nevent"], expected["nlost"]),
        table.drop(columns="curve"),
    )


@pytest.mark.parametrize(("withdrawals", "exposed"), [("start", 80), ("middle", 90), ("end", 100)])
def test_when_withdrawals_leave(withdrawals, exposed):
    table = sp.life_table_from_counts(
        [0, 1, 2], [10, 0], [20, 0], entered=100, withdrawals=withdrawals
    )
    close(table["survival"], [1, 1 - 10 / exposed])


def interval_chances(curve, lower, upper):
    """Each row's probability, and whether each drop (and the mass left over) lies in its interval."""
    drops = curve.to_frame()
    times, mass = np.append(drops["time"], np.inf), -np.diff([1, *drops["estimate"], 0])

    def inside(at):
        return ((lower[:, None] < at) & (at <= upper[:, None])) | (
            (lower == upper)[:, None] & (at == upper[:, None])
        )

    return inside(times) @ mass, inside


@r_cases("aft", "turnbull")
def test_turnbull_is_at_least_as_likely_as_r(r):
    data = interval_data(r["case"]["data"])
    curve = sp.turnbull("Interval(lower, upper)", data, weights="w")
    chances, _ = interval_chances(
        curve, data["lower"].fillna(-1).to_numpy(), data["upper"].fillna(np.inf).to_numpy()
    )
    assert data["w"] @ np.log(chances) >= r["loglik"] - 1e-9
    assert f"{data['w'] @ np.log(chances):.6f}" in str(curve)


@pytest.mark.parametrize("exact", [0, 0.3])
def test_turnbull_meets_the_conditions_for_a_maximum(exact):
    rng = np.random.default_rng(0)
    lives, visits = rng.weibull(1.5, 1500), np.sort(rng.uniform(0, 2, (1500, 3)))
    lower = np.where(visits < lives[:, None], visits, 0).max(axis=1)
    upper = np.where(visits >= lives[:, None], visits, np.inf).min(axis=1)
    lower, upper = (np.where(np.arange(1500) < 1500 * exact, lives, end) for end in (lower, upper))
    chances, inside = interval_chances(
        sp.turnbull("Interval(a, b)", {"a": lower, "b": upper}), lower, upper
    )
    close(((1 / chances) @ inside(np.unique(upper))).max(), 1500, rtol=1e-8)


@pytest.mark.parametrize("options", [{"weights": "w"}, {"cluster": "family"}])
def test_turnbull_on_right_censored_data_is_kaplan_meier(options):
    data = random_rows(2)
    data["upper"] = data["stop"].where(data["event"] == 1)
    ours, km = (
        sp.turnbull("Interval(stop, upper) ~ s", data, **options),
        sp.kaplan_meier("Surv(stop, event) ~ s", data, **options),
    )
    tables = [pd.concat([c.at([2, 7]), c.restricted_mean(9)]).iloc[:, 1:] for c in (ours, km)]
    close(*tables, rtol=1e-7)
