"""Coverage and the size of the checks of fit, for Royston and Parmar's model.

The true baseline bends smoothly and is no spline, so the fits, with their default knots, carry the
error of approximation that they would in use. Lives are drawn without the package.
"""

from functools import cache, partial

import numpy as np
from scipy import integrate, stats

import survproc as sp
from studies import Coverage, Rejections, covers, study
from studies.calibration import checks
from studies.designs import PLAIN, ROWS, subjects
from survproc import diagnostics

COVERAGE = Coverage("spline coverage")
COLUMNS = (
    "Residual process",
    "Distribution",
    "Functional form",
    "Left-out covariate",
    "Link",
    "Score process",
)
SIZE = Rejections("spline size", COLUMNS, 0.05)
POWER = Rejections("spline power", COLUMNS, None)
# The law of z, and a factor on z that gives each link lives of a like spread.
LINKS = {
    "hazard": (stats.gumbel_l, 1.0),
    "odds": (stats.logistic, 1.4),
    "normal": (stats.norm, 0.8),
}
DESIGNS = "right-censored", "delayed entry", "inspections"
NEW = {"x": [0.5], "g": [1]}
DRIFT = -0.3
SAMPLES = 1000, 3000
# Follow-up ends by 4, and the restricted mean reaches half as far again.
END, HORIZON = 4.0, 6.0


def spline(u, x, g, link, drift):
    """z at log time u. The slope of the baseline falls from 1.8 to 1.2."""
    baseline = 1.5 * u - 0.3 * np.hypot(1, u) - 0.7
    return LINKS[link][1] * (baseline + x + g * (drift * u - 0.5))


def survival(t, x, g, link, drift=DRIFT):
    with np.errstate(divide="ignore"):
        return LINKS[link][0].sf(spline(np.maximum(np.log(t), -50), x, g, link, drift))


def hazard(t, x, g, link):
    later, earlier = np.log(survival(t + np.array([1e-6, -1e-6]), x, g, link))
    return (earlier - later) / 2e-6


def time_of(chance, x, g, link, drift=DRIFT):
    """When survival falls to this chance."""
    target = LINKS[link][0].isf(chance)
    low, high = np.full(np.shape(target), -40.0), np.full(np.shape(target), 40.0)
    for _ in range(50):
        middle = (low + high) / 2
        reached = spline(middle, x, g, link, drift) >= target
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return np.exp(high)


def sample(rng, link, design, n, drift):
    """Data, the left side of the formula, and the options of the fit."""
    data = subjects(rng, n).assign(left_out=rng.normal(size=n))
    x, g = data["x"].to_numpy(), data["g"].to_numpy()
    start = rng.uniform(0, 0.5, n) * (rng.random(n) < 0.7) * (design == "delayed entry")
    life = time_of(rng.random(n) * survival(start, x, g, link, drift), x, g, link, drift)
    end = rng.uniform(0.6, END, n)
    if design == "inspections":
        # Each subject is seen every 0.4, from a first visit of its own.
        first = rng.uniform(0.05, 0.45, n)
        before = first + 0.4 * np.floor((np.minimum(life, end) - first) / 0.4)
        seen = (life <= before + 0.4) & (before + 0.4 <= end)
        upper = np.where(seen, before + 0.4, np.inf)
        data = data.assign(lower=np.where(before < first, 0.0, before), upper=upper)
        return data, "Interval(lower, upper) ~ ", {}
    data = data.assign(time=np.minimum(life, end), event=life <= end)
    if design == "delayed entry":
        return data.assign(start=start, stop=data["time"]), ROWS, {}
    if design == "clustered":
        # Each subject appears twice: the strongest dependence that leaves the model right.
        return data.assign(pair=data.index).loc[data.index.repeat(2)], PLAIN, {"cluster": "pair"}
    if design == "strata and weights":
        weights = rng.uniform(0.5, 2, n)
        return data.assign(s=np.arange(n) % 2), PLAIN + "strata(s) + ", {"weights": weights}
    return data, PLAIN, {}


@cache
def truths(link):
    return {
        "coefficient of x": LINKS[link][1],
        "coefficient of tt(g)": LINKS[link][1] * DRIFT,
        "survival": survival(1.0, 0.5, 1, link),
        "hazard": hazard(1.0, 0.5, 1, link),
        "median": time_of(0.5, 0.5, 1, link),
        "restricted mean": integrate.quad(survival, 0, HORIZON, args=(0.5, 1, link))[0],
    }


def intervals(rng, link, design, lines=None):
    data, left, options = sample(rng, link, design, 400, DRIFT)
    fit = sp.royston_parmar(left + "x + g + tt(g)", data, link=link, **options)
    found = {
        "coefficient of x": lambda: fit.to_frame().loc["x"],
        "coefficient of tt(g)": lambda: fit.to_frame().loc["tt(g)"],
        "survival": lambda: fit.predict_curves(NEW).at(1.0),
        "hazard": lambda: fit.predict_hazard(NEW, 1.0, intervals=True),
        "median": lambda: fit.predict_quantile(NEW, 0.5, intervals=True),
        "restricted mean": lambda: fit.predict_curves(NEW).restricted_mean(HORIZON),
        "hazard ratio": lambda: fit.effect_over_time("g").at(1.5),
    }
    # The ratio is that of subjects with the median x.
    typical = np.sort(data["x"])[len(data) // 2]
    ratio = hazard(1.5, typical, 1, link) / hazard(1.5, typical, 0, link)
    truth = truths(link) | {"hazard ratio": ratio}
    return {line: covers(found[line](), truth[line]) for line in lines or found}


def trial(rng, link, design, drift=0.0, right="x + g", n=200, lines=None):
    data, left, options = sample(rng, link, design, n, drift)
    fit = sp.royston_parmar(left + right, data, link=link, **options)
    found = checks(fit, design != "inspections")
    if design != "inspections":
        found["Distribution"] = partial(diagnostics.residual_process, fit, np.zeros(len(data)))
    return {name: found[name](draws=99, rng=rng, progress=False).pvalue for name in lines or found}


def distribution_alone(rng, link):
    return trial(rng, link, "right-censored", n=500, lines=["Distribution"])


for link in LINKS:
    for design in DESIGNS:
        name = f"Spline on the {link} scale, {design}"
        study(name, COVERAGE)(partial(intervals, link=link, design=design))
        study(f"{name}, checks", SIZE, SAMPLES)(partial(trial, link=link, design=design))
    study(f"Spline on the {link} scale, n = 500, checks", SIZE, SAMPLES)(
        partial(distribution_alone, link=link)
    )
for design in "clustered", "strata and weights":
    study(f"Spline on the hazard scale, {design}, checks", SIZE, SAMPLES)(
        partial(trial, link="hazard", design=design)
    )
study("Spline on the hazard scale, with tt(g), checks", SIZE, SAMPLES)(
    partial(trial, link="hazard", design="right-censored", drift=DRIFT, right="x + g + tt(g)")
)
study("Spline on the hazard scale, effect that changes", POWER, (200,))(
    partial(trial, link="hazard", design="right-censored", drift=-0.8)
)
