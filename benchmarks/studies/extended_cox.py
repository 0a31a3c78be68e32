"""Intervals, tests and checks of fit for Cox models with tt(), penalties and frailties."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import integrate, stats

import survproc as sp
from studies import Coverage, Rejections, covers, study
from studies.calibration import SIZE, WEIBULL, checks
from studies.designs import CENSORING, PLAIN, ROWS, subjects
from survproc import simulate

COVERAGE = Coverage("extended coverage")
TESTS = Rejections("extended tests", ("Wald", "Likelihood ratio"), None)
SAMPLES = (1000, 2000)
NEW = {"x": [0.5], "g": [1]}


def between(limits, truth):
    return np.nan, bool(limits[0] <= truth <= limits[1])


def size_of_checks(rng, draw, right, lines=None, **options):
    data = draw(rng)
    data["left_out"] = rng.normal(size=len(data))
    left = ROWS if "start" in data else PLAIN
    found = checks(sp.cox(left + right, data, **options), timed=True)
    return {name: found[name](draws=99, rng=rng, progress=False).pvalue for name in lines or found}


# Effects that change with time


def fading(rng, n=300):
    """λ(t) = exp(x (0.8 − 0.5 log t) − 0.5 g), a Weibull hazard whose shape depends on x."""
    table = subjects(rng, n)
    shape = 1 - 0.5 * table["x"]
    rate = np.exp(0.8 * table["x"] - 0.5 * table["g"]) / shape
    life = (rng.exponential(size=n) / rate) ** (1 / shape)
    end = rng.uniform(0.2, 4, n)
    return table.assign(time=np.minimum(life, end), event=life < end)


def stepping(rng, n=300):
    """The effect of x is 1.2 until time 0.6, and then 0."""
    table = subjects(rng, n)
    early = np.exp(1.2 * table["x"] - 0.5 * table["g"])
    needed = rng.exponential(size=n)
    life = np.where(
        needed < 0.6 * early,
        needed / early,
        0.6 + (needed - 0.6 * early) * np.exp(0.5 * table["g"]),
    )
    end = rng.uniform(0.2, 4, n)
    return table.assign(time=np.minimum(life, end), event=life < end)


def changing_effect(rng, draw, term, log_ratio, hazard):
    fit = sp.cox(f"{PLAIN}x + g + {term}", draw(rng))
    ratios = fit.effect_over_time("x").at([0.2, 1.5])
    ratios = ratios.assign(estimate=ratios["log_estimate"], se=ratios["log_se"])
    ratios[["lower", "upper"]] = np.log(ratios[["lower", "upper"]])
    return {
        "hazard ratio at 0.2": covers(ratios.iloc[0], log_ratio(0.2)),
        "hazard ratio at 1.5": covers(ratios.iloc[1], log_ratio(1.5)),
        "survival": covers(fit.predict_curves(NEW).at(1), np.exp(-hazard)),
    }


FADING = {
    "draw": fading,
    "log_ratio": lambda t: 0.8 - 0.5 * np.log(t),
    "hazard": np.exp(-0.1) / 0.75,
}
STEPPING = {
    "draw": stepping,
    "log_ratio": lambda t: 1.2 * (t <= 0.6),
    "hazard": 0.6 * np.exp(0.1) + 0.4 * np.exp(-0.5),
}
for term, design in ("tt(x)", FADING), ("tt(x, df=3)", FADING), ("tt(x, cuts=[0.6])", STEPPING):
    study(term, COVERAGE)(partial(changing_effect, term=term, **design))
for term, draw in ("tt(x)", fading), ("tt(x, cuts=[0.6])", stepping):
    study(f"Cox with {term}", SIZE, SAMPLES)(
        partial(size_of_checks, draw=draw, right=f"x + g + {term}")
    )


# Penalties


def bent(rng, n=400, bend=1.0):
    table = subjects(rng, n)
    table["effect"] = table["x"] + bend * 2 * (table["x"] - 0.5) ** 2 - 0.5 * table["g"]
    return simulate.cox(table, {"effect": 1}, baseline=WEIBULL, censoring=CENSORING, rng=rng)


def smooth_effect(rng, term):
    fit = sp.cox(f"{PLAIN}{term} + g", bent(rng))
    curve = fit.term_effect("x", reference=0.5).to_frame()
    row = curve.iloc[np.searchsorted(curve.index, 0.85)]
    return {
        "effect of 0.85 against 0.5": covers(row, row.name - 0.5 + 2 * (row.name - 0.5) ** 2),
        "other coefficient": covers(fit.to_frame().loc["g"], -0.5),
        "survival": covers(fit.predict_curves(NEW).at(1), WEIBULL.sf(1)),
    }


for term in "pspline(x, df=4)", 'pspline(x, df="aic")':
    study(term, COVERAGE)(partial(smooth_effect, term=term))
study("Cox with pspline(x)", SIZE, SAMPLES)(
    partial(size_of_checks, draw=bent, right="pspline(x) + g")
)
study("Cox with ridge(x, g, theta=5)", SIZE, SAMPLES)(
    partial(size_of_checks, draw=partial(bent, bend=0), right="ridge(x, g, theta=5)")
)


@study("pspline(x, df=4) against a true line", TESTS, (1000,))
def nonlinearity(rng):
    data = bent(rng, bend=0)
    fit = sp.cox(PLAIN + "pspline(x) + g", data)
    return {
        "Wald": fit.nonlinearity_tests()["pvalue"].iloc[0],
        "Likelihood ratio": fit.lr_test(sp.cox(PLAIN + "x + g", data)).pvalue,
    }


@study("ridge on 20 effects drawn from its prior", COVERAGE)
def shrunken(rng):
    beta = rng.normal(0, 0.15, 20)
    table = pd.DataFrame(rng.normal(size=(200, 20))).add_prefix("x")
    effects = dict(zip(table, beta, strict=True))
    data = simulate.cox(table, effects, baseline=WEIBULL, censoring=CENSORING, rng=rng)
    fit = sp.cox(f"{PLAIN}ridge({', '.join(table)}, theta={0.15**-2}, scale=False)", data)
    return {
        "coefficient": covers(fit.to_frame().iloc[0], beta[0]),
        "survival": covers(
            fit.predict_curves(table[:1]).at(1), WEIBULL.sf(1) ** np.exp(table.iloc[0] @ beta)
        ),
    }


def sparse_exposure(rng, n=80):
    """About 25 events, and so few among the exposed that one sample in five has none."""
    table = subjects(rng, n).assign(g=1 * (rng.random(n) < 0.2))
    censoring = simulate.random_censoring(stats.uniform(0.1, 1.3))
    return simulate.cox(table, {"x": 1, "g": -1.5}, baseline=WEIBULL, censoring=censoring, rng=rng)


@study("firth=True, often separated", COVERAGE)
def firth(rng):
    table = sp.cox(PLAIN + "x + g", sparse_exposure(rng), firth=True).to_frame()
    return {"measurement": covers(table.loc["x"], 1), "rare exposure": covers(table.loc["g"], -1.5)}


study("Cox with firth=True", SIZE, SAMPLES)(
    partial(size_of_checks, draw=partial(bent, n=200, bend=0), right="x + g", firth=True)
)


# Frailties

LAWS = {"gamma": stats.gamma(2, scale=0.5), "lognormal": stats.lognorm(np.sqrt(0.5))}


def grouped(rng, dist, groups, size, recurrent=False):
    """x belongs to the subject and g to the group. The variance is 0.5, or with no law, zero."""
    family = np.repeat(np.arange(groups), size)
    frailty = LAWS[dist].rvs(groups, random_state=rng) if dist else np.ones(groups)
    table = subjects(rng, len(family)).assign(
        family=family, g=family % 2, w=np.log(frailty)[family]
    )
    effects = {"x": 1, "g": -0.5, "w": 1}
    return simulate.cox(
        table, effects, baseline=WEIBULL, censoring=CENSORING, recurrent=recurrent, rng=rng
    )


def shared_frailty(rng, dist, **design):
    data = grouped(rng, dist, **design)
    fit = sp.cox(f"{ROWS if 'start' in data else PLAIN}x + g + frailty(family, {dist!r})", data)
    table = fit.to_frame()
    at_one = WEIBULL.sf(1)
    z = np.exp(np.linspace(-12, 5, 400))
    marginal = integrate.trapezoid(at_one**z * LAWS[dist].pdf(z) * z, np.log(z))
    own = np.exp(data.loc[data["family"] == 1, "w"].iloc[0])
    curves = fit.predict_curves(pd.DataFrame(NEW).loc[[0, 0]].assign(family=[1, -1])).at(1)
    return {
        "subject's covariate": covers(table.loc["x"], 1),
        "group's covariate": covers(table.loc["g"], -0.5),
        "variance limits": between(fit.frailty_interval(), 0.5),
        "a group's survival": covers(curves.iloc[0], at_one**own),
        "marginal survival": covers(curves.iloc[1], marginal),
    }


GROUPINGS = {
    "100 groups of 4": {"groups": 100, "size": 4},
    "30 groups of 20": {"groups": 30, "size": 20},
}
for dist in LAWS:
    for name, design in GROUPINGS.items():
        study(f"{dist} frailty, {name}", COVERAGE)(partial(shared_frailty, dist=dist, **design))
        study(f"Cox with a {dist} frailty, {name}", SIZE, SAMPLES)(
            partial(
                size_of_checks,
                draw=partial(grouped, dist=dist, **design),
                right=f"x + g + frailty(family, {dist!r})",
            )
        )
RECURRENT = {"dist": "gamma", "groups": 100, "size": 1, "recurrent": True}
study("gamma frailty, recurrent events", COVERAGE)(partial(shared_frailty, **RECURRENT))
study("Cox with a gamma frailty, recurrent", SIZE, SAMPLES)(
    partial(size_of_checks, draw=partial(grouped, **RECURRENT), right="x + g + frailty(family)")
)


def no_frailty(rng, dist):
    fit = sp.cox(f"{PLAIN}x + g + frailty(family, {dist!r})", grouped(rng, None, 100, 4))
    return {"Likelihood ratio": fit.frailty_test().pvalue}


for dist in LAWS:
    study(f"{dist} frailty of variance zero", TESTS, (1000,))(partial(no_frailty, dist=dist))
