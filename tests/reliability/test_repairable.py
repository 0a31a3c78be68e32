"""Poisson models for repairable units."""

import warnings

import numpy as np
import pytest
from scipy import optimize, stats
from support import close, random_rows

import survproc as sp
from survproc import reliability, simulate

ROWS = "Surv(start, stop, event)"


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
