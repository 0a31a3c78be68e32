"""Size and power of the checks of fit, for every model."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import survproc as sp
from studies import Rejections, study
from studies.designs import CENSORING, PLAIN, ROWS, entering_late, subjects, switching
from survproc import diagnostics, simulate
from survproc.results.fit import fitted_model

COLUMNS = (
    "Residual process",
    "Functional form",
    "Left-out covariate",
    "Link",
    "Score process",
    "Proportional hazards",
)
SIZE, POWER = Rejections("size", COLUMNS, 0.05), Rejections("power", COLUMNS, None)
WEIBULL = stats.weibull_min(1.5, scale=1.5)
N = 200
# How far before the end of its step of 0.25 an event is recorded.
ROUNDING = {"heavy ties": 0.0, "heavy ties at midpoints": 0.125}

# How to draw from each model, and how to fit it.
COX = partial(simulate.cox, effects={"x": 1, "g": -0.5}, baseline=WEIBULL)
ADDITIVE = partial(simulate.additive, effects={"x": 0.6, "g": 0.3}, baseline=stats.expon(scale=2.5))
ACCELERATED = partial(simulate.aft, effects={"x": -1, "g": 0.5}, baseline=WEIBULL)
MODELS = {
    "Nelson–Aalen": (
        partial(simulate.cox, baseline=WEIBULL),
        lambda f, d, **o: sp.nelson_aalen(f.split("~")[0], d, **o),
    ),
    "Cox": (COX, sp.cox),
    "Aalen": (ADDITIVE, partial(sp.aalen)),
    "Aalen WLS, constant g": (ADDITIVE, partial(sp.aalen, method="wls", constant="g")),
    "Weibull AFT": (ACCELERATED, sp.aft),
    "Lognormal AFT": (
        partial(ACCELERATED, baseline=stats.lognorm(0.8, scale=1.2)),
        partial(sp.aft, dist="lognormal"),
    ),
    "Rank AFT": (ACCELERATED, sp.rank_aft),
    "Log-rank AFT": (ACCELERATED, partial(sp.rank_aft, score="logrank")),
    "Buckley–James": (ACCELERATED, partial(sp.buckley_james, draws=20)),
}


def sample(rng, draw, design, n):
    """Data, the left side of the formula, and the options of the fit."""
    table = {"delayed entry": entering_late, "time-varying": switching}.get(design, subjects)(
        rng, n
    )
    id = "id" if "id" in table else None
    table["left_out"] = rng.normal(size=n)[table.index]
    if design == "clustered":
        # Each subject appears twice: the strongest dependence that leaves the model right.
        data = draw(table, censoring=CENSORING, rng=rng).rename_axis("pair").reset_index()
        return data.loc[data.index.repeat(2)], PLAIN, {"cluster": "pair"}
    if design == "inspections":
        return (
            draw(table, censoring=simulate.inspection([0.4, 0.8, 1.2, 2, 3]), rng=rng),
            "Interval(lower, upper) ~ ",
            {},
        )
    if design in ROUNDING:
        data = draw(table, censoring=simulate.random_censoring(rng.integers(1, 17, n) / 4), rng=rng)
        # A censored subject was seen to the end of its step, however events are recorded.
        recorded = np.ceil(data["time"] * 4) / 4 - ROUNDING[design] * data["event"]
        return data.assign(time=recorded), PLAIN, {}
    if design in ("strata and weights", "matched pairs"):
        data = draw(table, censoring=CENSORING, rng=rng)
        data["s"] = np.arange(n) % (n // 2 if design == "matched pairs" else 3)
        options = {} if design == "matched pairs" else {"weights": rng.uniform(0.5, 2, n)}
        return data, PLAIN + "strata(s) + ", options
    recurrent = design == "recurrent"
    censoring = simulate.random_censoring(stats.uniform(0.2, 2)) if recurrent else CENSORING
    data = draw(table, censoring=censoring, id=id, recurrent=recurrent, rng=rng)
    return (data, ROWS, {"id": "id"}) if id or recurrent else (data, PLAIN, {})


def checks(fit, timed):
    """The checks that apply to a fit, by column."""
    found = {"Left-out covariate": partial(diagnostics.functional_form, fit, "left_out")}
    if timed:
        found["Residual process"] = partial(diagnostics.residual_process, fit, "x > 0.5")
    if not isinstance(fit, sp.Curves):
        found["Functional form"] = partial(diagnostics.functional_form, fit, "x")
        found["Link"] = partial(diagnostics.link_function, fit)
        if timed and len(fit.params):
            found["Score process"] = partial(diagnostics.score_process, fit)
    if isinstance(fit, sp.CoxFit):
        found["Proportional hazards"] = lambda **_: diagnostics.proportional_hazards(
            fit, robust=fitted_model(fit).specification.robust
        )
    return found


def trial(rng, draw, model, design="right-censored", n=N, lines=None):
    data, left, settings = sample(rng, draw, design, n)
    found = checks(model(left + "x + g", data, **settings), design != "inspections")
    options = {"draws": 99, "rng": rng, "progress": False}
    if design == "heavy ties at midpoints":
        options["rounding"] = None
    return {name: found[name](**options).pvalue for name in lines or found}


HISTORIES = ["delayed entry", "recurrent", "strata and weights", "time-varying", "clustered"]
DESIGNS = {
    "Nelson–Aalen": ["heavy ties", "delayed entry", "recurrent", "clustered"],
    "Cox": ["heavy ties", *HISTORIES, "matched pairs"],
    "Aalen": ["heavy ties", *HISTORIES],
    "Aalen WLS, constant g": ["heavy ties", "delayed entry", "recurrent"],
    "Weibull AFT": ["heavy ties at midpoints", "inspections", *HISTORIES],
    "Lognormal AFT": ["delayed entry"],
    "Rank AFT": ["heavy ties at midpoints", *HISTORIES],
    "Log-rank AFT": ["heavy ties at midpoints", "delayed entry", "recurrent"],
    "Buckley–James": ["heavy ties at midpoints"],
}
for name, (draw, model) in MODELS.items():
    for design in ["right-censored", *DESIGNS[name]]:
        study(f"{name}, {design}", SIZE)(partial(trial, draw=draw, model=model, design=design))
study("Cox, n = 3000", SIZE)(partial(trial, draw=COX, model=sp.cox, n=3000))
for name in "Cox", "Weibull AFT":
    small = Rejections("small samples", COLUMNS, None)
    study(f"{name}, n = 30", small, (500,))(
        partial(trial, draw=MODELS[name][0], model=MODELS[name][1], n=30)
    )


@study('Weibull AFT, n = 30, method="simulate"', Rejections("small samples", COLUMNS, None), (500,))
def refitting(rng):
    data, left, _ = sample(rng, ACCELERATED, "right-censored", 30)
    check = diagnostics.residual_process(
        sp.aft(left + "x + g", data), "x > 0.5", method="simulate", draws=19, rng=rng
    )
    return {"Residual process": check.pvalue}


def crossing(table, **options):
    """x is harmful at first and later harmless."""
    early = table.assign(id=np.arange(len(table)), start=0.0, stop=0.7, harm=2.5 * table["x"])
    rows = simulate.cox(
        pd.concat([early, early.assign(start=0.7, stop=np.inf, harm=0.0)]),
        {"harm": 1},
        baseline=WEIBULL,
        **options | {"id": "id"},
    )
    return rows.groupby("id").last().rename(columns={"stop": "time"})


AFT_MODELS = "Weibull AFT", "Lognormal AFT", "Rank AFT", "Log-rank AFT", "Buckley–James"
BENT = {"abs(x - 0.5)": 3, "g": 0.3}
LOGNORMAL = partial(simulate.aft, effects={"x": -2, "g": 1}, baseline=stats.lognorm(0.5, scale=1.5))
PROPORTIONAL = partial(
    simulate.cox, effects={"x": 2, "g": -1.5}, baseline=stats.lognorm(0.7, scale=0.8)
)
for name, (draw, model) in {
    "Nelson–Aalen, Cox lives": (COX, MODELS["Nelson–Aalen"][1]),
    "Cox, V-shaped effect": (partial(COX, effects=BENT), sp.cox),
    **{
        f"{name}, V-shaped effect": (partial(ADDITIVE, effects=BENT), MODELS[name][1])
        for name in ("Aalen", "Aalen WLS, constant g")
    },
    **{
        f"{name}, V-shaped effect": (
            partial(MODELS[name][0], effects={"abs(x - 0.5)": -2}),
            MODELS[name][1],
        )
        for name in AFT_MODELS
    },
    "Cox, effect that ends": (crossing, sp.cox),
    "Cox, lognormal AFT lives": (LOGNORMAL, sp.cox),
    **{f"{name}, Cox lives": (PROPORTIONAL, MODELS[name][1]) for name in AFT_MODELS},
}.items():
    study(name, POWER, (500,))(partial(trial, draw=draw, model=model))
# Short chains do, since a check takes from them only its start and its band.
BAYESIAN = partial(sp.bayes_aft, draws=20, warmup=20, progress=False)
POSTERIOR = Rejections("posterior checks", COLUMNS[:-1], None)
for name, dist in ("Weibull", "weibull"), ("piecewise", "piecewise"):
    for lives, draw, samples in (
        ("right model", ACCELERATED, 1000),
        ("Cox lives", PROPORTIONAL, 300),
    ):
        study(f"Bayesian {name} AFT, {lives}", POSTERIOR, (samples,))(
            partial(trial, draw=draw, model=partial(BAYESIAN, dist=dist))
        )
