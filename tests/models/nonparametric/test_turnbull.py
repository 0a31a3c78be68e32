"""Turnbull's estimate for interval-censored lives."""

import numpy as np
import pandas as pd
import pytest
from support import close, interval_data, r_cases, random_rows

import survproc as sp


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
