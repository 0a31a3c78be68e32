"""Data for tests."""

import numpy as np
import pandas as pd
from scipy import stats

import survproc as sp

springs = sp.datasets.load("springs")
SPRINGS = "Surv(cycles, failed) ~ I(1/load - 0.1)"


def random_rows(seed, n=60, *, tied=True):
    """Rows with delayed entry, two strata, three groups, weights and clusters."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    start = rng.uniform(0, 4, n) * (rng.random(n) < 0.5)
    stop = start + rng.exponential(6 * np.exp(-0.5 * x))
    if tied:
        start, stop = np.floor(start), np.ceil(stop)
    return pd.DataFrame(
        {
            "start": start,
            "stop": stop,
            "event": (rng.random(n) < 0.75).astype(int),
            "x": x,
            "z": z,
            "s": np.arange(n) % 2,
            "g": np.array(["a", "b", "c"])[np.arange(n) % 3],
            "w": rng.integers(1, 4, n),
            "family": rng.integers(0, n // 3, n),
            "id": np.arange(n),
        }
    )


def moving_rows(recurrent=False):
    rng = np.random.default_rng(2)
    paths = pd.DataFrame(
        {
            "id": np.repeat(range(150), 3),
            "x": rng.normal(size=450),
            "z": np.repeat(rng.normal(size=150), 3),
        }
    )
    paths["start"], paths["stop"] = np.tile([0.1, 0.5, 1.2], 150), np.tile([0.5, 1.0, 3], 150)
    return sp.simulate.aft(
        paths, {"x": 0.6}, baseline=stats.gamma(2), id="id", recurrent=recurrent, rng=rng
    )
