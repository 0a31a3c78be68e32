"""Kernel estimates of a hazard."""

import numpy as np
from scipy import stats
from support import close, random_rows

import survproc as sp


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
