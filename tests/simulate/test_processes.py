"""Simulated point processes have the right counts."""

import numpy as np
import pytest
from scipy import stats
from support import close

import survproc as sp
from survproc import simulate

ROWS = "Surv(start, stop, event)"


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
