"""Covariates and censoring shared by the studies."""

import numpy as np
import pandas as pd
from scipy import stats

from survproc import simulate

PLAIN, ROWS = "Surv(time, event) ~ ", "Surv(start, stop, event) ~ "
CENSORING = simulate.random_censoring(stats.uniform(0.2, 4))


def subjects(rng, n=500):
    return pd.DataFrame({"x": rng.uniform(0, 1, n), "g": rng.integers(0, 2, n)})


def entering_late(rng, n=500):
    start = rng.uniform(0, 0.5, n) * (rng.random(n) < 0.7)
    return subjects(rng, n).assign(id=np.arange(n), start=start, stop=np.inf)


def switching(rng, n=500):
    """Paths on which g turns from 0 to 1 at a random time."""
    switch, x = rng.uniform(0.05, 1.5, n), rng.uniform(0, 1, n)
    before = pd.DataFrame({"id": np.arange(n), "x": x, "g": 0, "start": 0.0, "stop": switch})
    return pd.concat([before, before.assign(g=1, start=switch, stop=np.inf)])


def with_frailty(rng, table):
    """Add a column ``frailty`` of mean one, shared within each family of four."""
    family = np.arange(len(table)) // 4
    return table.assign(family=family, frailty=rng.gamma(3, 1 / 3, family.max() + 1)[family])
