"""Size and power of the checks of fit on rounded times."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import survproc as sp
from studies import Rejections, study
from studies.designs import PLAIN, ROWS
from survproc import reliability, simulate
from survproc.diagnostics import cumulative
from survproc.diagnostics.inputs import Options
from survproc.diagnostics.rounding import as_checked
from survproc.results.fit import fitted_model

COLUMNS = ("Distribution", "Risk groups", "Functional form", "Link", "Score process")
SIZE = Rejections("rounded size", COLUMNS, None)
POWER = Rejections("rounded power", COLUMNS, None)
LIFE = Rejections("rounded lives", ("Lilliefors", "Anderson–Darling"), None)

# Lives are in months, with a median of about six.
WEIBULL = stats.weibull_min(1.3, scale=8)
LOGNORMAL = stats.lognorm(0.9, scale=6)
ACCELERATED = partial(simulate.aft, effects={"x": -0.6, "z": 0.3, "g": 0.5}, baseline=WEIBULL)
PROPORTIONAL = partial(simulate.cox, effects={"x": 0.8, "z": -0.4, "g": -0.6}, baseline=WEIBULL)
ADDITIVE = partial(
    simulate.additive, effects={"x + 2": 0.05, "g": 0.05}, baseline=stats.expon(scale=50)
)
QUICK_CHAINS = {"draws": 20, "warmup": 20, "progress": False}
MODELS = {
    "Weibull AFT": (ACCELERATED, sp.aft),
    "Lognormal AFT": (partial(ACCELERATED, baseline=LOGNORMAL), partial(sp.aft, dist="lognormal")),
    "Rank AFT": (ACCELERATED, sp.rank_aft),
    "Buckley–James": (ACCELERATED, partial(sp.buckley_james, draws=10)),
    "Bayesian Weibull AFT": (ACCELERATED, partial(sp.bayes_aft, **QUICK_CHAINS)),
    "Cox": (PROPORTIONAL, sp.cox),
    "Cox, Breslow's ties": (PROPORTIONAL, partial(sp.cox, ties="breslow")),
    "Aalen": (ADDITIVE, sp.aalen),
}
ROUND = {"up": np.ceil, "nearest": np.rint, "down": np.floor}


def recorded(rng, draw, n, design, step):
    """Rounded data, the left side of the formula, and the options of the fit."""
    x, other = rng.uniform(-1.7, 1.7, (2, n))
    table = pd.DataFrame({"x": x, "z": 0.5 * x + 0.87 * other, "g": rng.integers(0, 2, n)})
    # Subjects drop out at any time, and the study closes at 24 months.
    follow_up = np.minimum(rng.exponential(30, n), 24)
    if design == "whole follow-up":
        follow_up = step * np.ceil(follow_up / step)
    if design == "delayed entry":
        table = table.assign(id=np.arange(n), start=rng.uniform(0, 6, n), stop=np.inf)
        follow_up += 6
    options = {"id": "id"} if design == "delayed entry" else {}
    data = draw(table, censoring=simulate.random_censoring(follow_up), rng=rng, **options)
    if design == "exact":
        return data, PLAIN, {}

    # Designs that are not named for a direction take one at random.
    direction = design if design in ROUND else rng.choice(list(ROUND))
    times = [name for name in ("time", "start", "stop") if name in data]
    data[times] = step * ROUND[direction](data[times] / step)
    if design == "delayed entry":
        return data[data["stop"] > data["start"]], ROWS, {}
    # An AFT model takes no life of zero, so that is raised to a whole step or to part of one.
    data["time"] = np.maximum(data["time"], step * rng.choice([0.25, 1])) / 12
    if design == "weights":
        return data, PLAIN, {"weights": rng.uniform(0.5, 2, n)}
    return data, PLAIN, {}


def trial(rng, draw, model, n, design, step=1, rounding="auto"):
    data, left, settings = recorded(rng, draw, n, design, step)
    fit = model(left + "x + z + g", data, **settings)
    # This is what each public check does, done once for all of them.
    checked = as_checked(fitted_model(fit), rounding, rng)
    assert checked.withheld is None, checked.withheld
    model = checked.model
    options = Options("auto", 99, rng, False, None)
    found = {
        "Risk groups": cumulative.check_groups(model, None, options),
        "Functional form": cumulative.check_form(model, "x", options),
        "Link": cumulative.check_link(model, options),
    }
    if len(fit.params):
        found["Score process"] = cumulative.check_scores(model, options)
    if not model.intensity.complete:
        found["Distribution"] = cumulative.check_groups(model, np.zeros(len(data)), options)
    return {name: check.pvalue for name, check in found.items()}


def register(table, name, n, samples, draw, model, design, **options):
    study(f"{name}, n = {n}", table, (samples,))(
        partial(trial, draw=draw, model=model, n=n, design=design, **options)
    )


MIXED = "any direction"
for n, samples in (600, 1000), (5000, 400):
    for name in "Weibull AFT", "Buckley–James":
        register(SIZE, f"{name}, months", n, samples, *MODELS[name], MIXED)
register(SIZE, "Rank AFT, months", 5000, 400, *MODELS["Rank AFT"], MIXED)
register(SIZE, "Bayesian Weibull AFT, months", 600, 400, *MODELS["Bayesian Weibull AFT"], MIXED)
register(SIZE, "Lognormal AFT, quarters", 5000, 400, *MODELS["Lognormal AFT"], MIXED, step=3)
for design in "whole follow-up", "delayed entry", "weights":
    register(SIZE, f"Weibull AFT, months, {design}", 5000, 400, *MODELS["Weibull AFT"], design)
for name in "Cox", "Aalen":
    register(SIZE, f"{name}, quarters", 5000, 400, *MODELS[name], MIXED, step=3)
# About the heaviest ties that are left as they are.
register(SIZE, "Weibull AFT, tenths of months", 600, 400, *MODELS["Weibull AFT"], "up", step=0.1)
register(SIZE, "Cox, Breslow's ties, months", 600, 400, *MODELS["Cox, Breslow's ties"], "up")

for name, step in ("Weibull AFT", 1), ("Cox", 3), ("Cox, Breslow's ties", 3), ("Aalen", 3):
    label = f"{name}, right model, {'months' if step == 1 else 'quarters'}, rounding=None"
    register(POWER, label, 5000, 100, *MODELS[name], MIXED, step=step, rounding=None)
BENT = partial(ACCELERATED, effects={"x": -0.6, "x * x": 0.12, "z": 0.3, "g": 0.5})
LOGLOGISTIC = partial(ACCELERATED, baseline=stats.fisk(1.7, scale=6))
COX_LIVES = partial(PROPORTIONAL, baseline=LOGNORMAL)
for name, draw, model in (
    ("Weibull AFT, bent effect", BENT, sp.aft),
    ("Weibull AFT, log-logistic lives", LOGLOGISTIC, sp.aft),
    ("Buckley–James, Cox lives", COX_LIVES, MODELS["Buckley–James"][1]),
):
    register(POWER, f"{name}, exact", 600, 100, draw, model, "exact")
    register(POWER, f"{name}, months", 600, 100, draw, model, "up")


def life_trial(rng, lives, n, design, rounding="auto"):
    data, left, _ = recorded(rng, partial(simulate.aft, effects={}, baseline=lives), n, design, 1)
    life = reliability.fit_life(left + "1", data)
    return dict(
        life.goodness_of_fit(draws=19, rng=rng, progress=False, rounding=rounding)["pvalue"]
    )


GAMMA = stats.gamma(2.5, scale=3)
for name, samples, settings in (
    ("Weibull lives, months, n = 600", 1000, (WEIBULL, 600, MIXED)),
    ("Weibull lives, months, n = 5000", 400, (WEIBULL, 5000, MIXED)),
    ("Weibull lives, months, rounding=None, n = 600", 100, (WEIBULL, 600, MIXED, None)),
    ("Gamma lives, exact, n = 600", 200, (GAMMA, 600, "exact")),
    ("Gamma lives, months, n = 600", 200, (GAMMA, 600, "up")),
    ("Gamma lives, months, stated, n = 600", 200, (GAMMA, 600, "up", (1 / 12, "up"))),
):
    study(name, LIFE, (samples,))(lambda rng, settings=settings: life_trial(rng, *settings))
