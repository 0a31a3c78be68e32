"""Whether `diagnose` keeps quiet on right models, and names planted faults.

The method was settled on the design PILOT, which the tests use. The tables are from the design MAIN.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import survproc as sp
from studies import study


@dataclass(frozen=True)
class Design:
    """Covariates with this correlation between neighbours. Faults are planted in those numbered."""

    correlation: float
    effects: tuple
    binary: int
    skewed: int | None
    bent: int
    drifting: int
    pair: tuple
    mistyped: int
    weibull_shape: float
    # Whether the effect that drifts does so at one moment, or steadily in log time.
    abrupt: bool


MAIN = Design(0.5, (0.5, 0.4, -0.3, 0.2, 0.4), 4, None, 0, 1, (2, 3), 0, 1.3, False)
PILOT = Design(0.35, (0.3, -0.5, 0.4, 0.5, 0.0, 0.3), 0, 5, 2, 3, (0, 1), 1, 0.9, True)


def covariates(rng, design, n, bounded):
    """Each has a standard deviation near one, except the binary."""
    count = len(design.effects)
    lags = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    x = rng.multivariate_normal(np.zeros(count), design.correlation**lags, n)
    if bounded:
        x = (special.ndtr(x) - 0.5) * np.sqrt(12)
    elif design.skewed is not None:
        x[:, design.skewed] = np.exp(0.6 * x[:, design.skewed])
    x[:, design.binary] = x[:, design.binary] > 0.2
    return x


def linear_predictor(x, design, faults, size):
    eta = x @ design.effects
    if "shape" in faults:
        eta = eta + size * 0.2 * (x[:, design.bent] ** 2 - 1)
    if "interaction" in faults:
        a, b = (x[:, j] / x[:, j].std() for j in design.pair)
        eta = eta + size * 0.25 * a * b
    return eta


def cox_lives(rng, x, design, faults):
    eta = linear_predictor(x, design, faults, 1.0)
    needed = rng.exponential(size=len(x)) * np.exp(-eta)
    if "heterogeneity" in faults:
        needed /= rng.gamma(0.5, 2, len(x))
    z = x[:, design.drifting]
    if "time" in faults and design.abrupt:
        early, late = np.exp(0.3 * z), np.exp(-0.3 * z)
        needed = np.where(needed < 0.4 * early, needed / early, 0.4 + (needed - 0.4 * early) / late)
    elif "time" in faults:
        # The hazard is multiplied by u to the power −0.18 z, on the clock u of the baseline.
        power = np.maximum(1 - 0.18 * z, 0.1)
        needed = (needed * power) ** (1 / power)
    return needed ** (1 / design.weibull_shape)


def additive_lives(rng, x, design, faults):
    eta = linear_predictor(x, design, faults, 3.0)
    z = x[:, design.drifting] * ("time" in faults)
    early, late = (np.maximum(1 + 0.25 * eta + sign * 0.3 * z, 0.0) for sign in (1, -1))
    if not faults:
        assert early.min() > 0
    needed = rng.exponential(size=len(x))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(needed < 0.5 * early, needed / early, 0.5 + (needed - 0.5 * early) / late)


def accelerated_lives(rng, x, design, faults):
    error = np.log(rng.exponential(size=len(x)))
    if "distribution" in faults:
        error = stats.norm(-0.58, 1.28).rvs(len(x), random_state=rng)
    if "time" in faults:
        error *= np.exp(0.18 * x[:, design.drifting])
    return np.exp((error - linear_predictor(x, design, faults, 1.0)) / design.weibull_shape)


FAMILIES = {
    "Cox": (cox_lives, sp.cox, ("shape", "time", "interaction", "rows", "heterogeneity")),
    "Aalen": (additive_lives, sp.aalen, ("shape", "time", "interaction", "rows")),
    "Weibull AFT": (
        accelerated_lives,
        sp.aft,
        ("shape", "time", "interaction", "rows", "distribution"),
    ),
}


def planted(rng, family, n, faults=(), design=MAIN, step=None):
    """A fit with these faults, and each of them as `diagnose` should name it."""
    lives, model, _ = FAMILIES[family]
    x = covariates(rng, design, n, bounded=family == "Aalen")
    life = lives(rng, x, design, faults)
    end = rng.uniform(0.3, 4, n)
    if step:
        end = np.ceil(end / step) * step
    time = np.minimum(life, end)
    if "rows" in faults:
        x[:5, design.mistyped] = rng.uniform(15, 40, 5)
    data = pd.DataFrame(x).add_prefix("x")
    formula = "Surv(time, event) ~ " + " + ".join(data)
    data = data.assign(time=np.ceil(time / step - 1e-9) * step if step else time, event=life <= end)
    constant = {"constant": f"x{design.drifting}"} if family == "Aalen" and "time" in faults else {}
    columns = {
        "shape": [design.bent],
        "time": [design.drifting],
        "interaction": design.pair,
        "rows": [design.mistyped],
    }
    names = [(kind, tuple(f"x{j}" for j in columns.get(kind, ()))) for kind in faults]
    return model(formula, data, **constant), names


def outcome(rng, **settings):
    fit, names = planted(rng, **settings)
    faults = sp.diagnose(fit, rng=rng, progress=False).faults
    found = list(zip(faults["kind"], faults["terms"], strict=True))
    return {
        "faults": len(found),
        "first": bool(found) and found[0] in names,
        "all": set(names) <= set(found),
    }


@dataclass(frozen=True)
class Naming:
    name: str
    header: tuple
    page: str = "simulations.md"

    def off_target(self, outcomes):
        return []

    def rows(self, study, outcomes):
        table = pd.DataFrame(outcomes)
        detected = table[table["faults"] > 0]
        cells = {
            "Any fault reported (%)": f"{100 * len(detected) / len(table):.1f}",
            "Of those, named first (%)": f"{100 * detected['first'].mean():.1f}",
            "Faults reported, where any": f"{detected['faults'].mean():.2f}",
            "Both named (%)": f"{100 * table['all'].mean():.1f}",
        }
        return [[study, str(len(table)), *(cells[column] for column in self.header[2:])]]


COLUMNS = ("Model and data", "Samples")
RIGHT = Naming("right models", (*COLUMNS, "Any fault reported (%)"))
ONE = Naming(
    "one fault", (*RIGHT.header, "Of those, named first (%)", "Faults reported, where any")
)
TWO = Naming("two faults", (*COLUMNS, "Both named (%)", "Faults reported, where any"))
PAIRS = ("shape", "time"), ("shape", "interaction")

for family, (_, _, kinds) in FAMILIES.items():
    for n in 600, 5000:
        run = partial(outcome, family=family, n=n)
        study(f"{family}, n = {n}", RIGHT, (1000,))(run)
        study(f"{family}, n = {n}, rounded up to 0.1", RIGHT, (1000,))(partial(run, step=0.1))
        for kind in kinds:
            study(f"{family}, n = {n}, {kind}", ONE, (200,))(partial(run, faults=(kind,)))
    for pair in PAIRS:
        study(f"{family}, {' and '.join(pair)}", TWO, (200,))(partial(run, faults=pair))
