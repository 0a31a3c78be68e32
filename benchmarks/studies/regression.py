"""Bias and coverage of the regression estimators that R cannot vouch for, at n = 500."""

from functools import partial

import numpy as np
from scipy import stats

import survproc as sp
from studies import Coverage, Rejections, band_covers, covers, study
from studies.designs import CENSORING, PLAIN, ROWS, entering_late, subjects, switching, with_frailty
from survproc import simulate

COVERAGE = Coverage()
NEW = {"x": [0.5], "g": [1]}
ADDITIVE, ACCELERATED = {"x": 1.0, "g": 0.5}, {"x": -1.0, "g": 0.5}


def additive_lines(fit):
    b = fit.cumulative.at(0.8).set_index("curve")
    lines = {"B(0.8) of x": covers(b.loc["x"], 0.8)}
    if len(fit.params):
        lines["constant effect"] = covers(fit.to_frame().loc["g"], 0.5)
    lines["band for B"] = band_covers(fit.cumulative.band(stop=1.2, draws=1000), lambda t: t, "x")
    lines["survival"] = covers(fit.predict_curves(NEW).at(0.5), np.exp(-1))
    return lines


def additive(rng, **options):
    data = simulate.additive(subjects(rng), ADDITIVE, censoring=CENSORING, rng=rng)
    return additive_lines(sp.aalen(PLAIN + "x + g", data, **options))


study("Aalen OLS", COVERAGE)(additive)
study("Aalen WLS", COVERAGE)(partial(additive, method="wls"))
study("Aalen WLS, constant term", COVERAGE)(partial(additive, method="wls", constant="g"))


@study("Aalen OLS, recurrent events in clusters", COVERAGE)
def additive_clustered(rng):
    table, effects = with_frailty(rng, subjects(rng)), {**ADDITIVE, "frailty / 2": 1}
    data = simulate.additive(
        table,
        effects,
        baseline=stats.expon(scale=2),
        censoring=simulate.type_i(1.3),
        recurrent=True,
        rng=rng,
    )
    return additive_lines(sp.aalen(ROWS + "x + g", data, id="id", cluster="family"))


class Efficiency:
    name, page, nominal = "efficiency", "simulations.md", None
    header = ("Term", "Samples", "Variance of WLS over that of OLS", "Coverage of WLS (%)")

    def off_target(self, outcomes):
        return []

    def rates(self, outcomes):
        values = {line: np.array([outcome[line] for outcome in outcomes]) for line in outcomes[0]}
        return {line: v[:, 1].var() / v[:, 0].var() for line, v in values.items()}

    def rows(self, study, outcomes):
        return [
            [
                line,
                str(len(outcomes)),
                f"{ratio:.2f}",
                f"{100 * np.mean([o[line][2] for o in outcomes]):.1f}",
            ]
            for line, ratio in self.rates(outcomes).items()
        ]


@study("Weighted against ordinary least squares", Efficiency(), (1000,))
def efficiency(rng):
    data = simulate.additive(
        {"z": rng.random(2000)},
        {"z": 2},
        baseline=stats.expon(scale=10),
        censoring=simulate.type_i(2),
        rng=rng,
    )
    ols, wls = (sp.aalen(PLAIN + "z", data, method=m).cumulative.at(1) for m in ("ols", "wls"))
    return {
        term: (ols["estimate"][j], wls["estimate"][j], covers(wls.iloc[j], truth)[1])
        for j, (term, truth) in enumerate([("Intercept", 0.1), ("z", 2)])
    }


EFFECT_TESTS = ("Aalen's test", "Zero effect", "Constant effect")


def effect_tests(rng, effects, paths=subjects, **options):
    table = paths(rng, 300)
    id = "id" if "id" in table else None
    data = simulate.additive(table, effects, censoring=CENSORING, id=id, rng=rng)
    tests = sp.aalen((ROWS if id else PLAIN) + "x + g", data, **options).effect_tests(
        draws=500, rng=rng
    )
    pvalues = (
        tests.loc["x", "pvalue"],
        tests.loc["x", "zero_pvalue"],
        tests.loc["g", "constant_pvalue"],
    )
    return dict(zip(EFFECT_TESTS, pvalues, strict=True))


SIZE = Rejections("additive tests", EFFECT_TESTS, 0.05)
study("Size: OLS", SIZE)(partial(effect_tests, effects={"g": 0.5}))
study("Size: WLS", SIZE)(partial(effect_tests, effects={"g": 0.5}, method="wls"))
study("Size: OLS, delayed entry, robust", SIZE)(
    partial(effect_tests, effects={"g": 0.5}, paths=entering_late, robust=True)
)
study(
    "Power: x has effect 1, and g fades", Rejections("additive tests", EFFECT_TESTS, None), (500,)
)(partial(effect_tests, effects={"x": 1, "g": lambda t: 0.6 * -np.expm1(-4 * t)}))


def accelerated(
    rng, model, law, paths=subjects, left=None, censoring=CENSORING, recurrent=False, **options
):
    table = paths(rng)
    id = "id" if "id" in table else None
    data = simulate.aft(
        table, ACCELERATED, baseline=law, censoring=censoring, id=id, recurrent=recurrent, rng=rng
    )
    rows = bool(id or recurrent)
    if model in (sp.bayes_aft, sp.buckley_james):
        options["rng"] = rng
    fit = model(
        (left or (ROWS if rows else PLAIN)) + "x + g", data, id="id" if rows else None, **options
    )
    lines = {
        f"coefficient of {term}": covers(fit.to_frame().loc[term], b)
        for term, b in ACCELERATED.items()
    }
    lines["survival"] = covers(fit.predict_curves(NEW).at(0.9), law.sf(0.9))
    if model is sp.aft and not rows and "scale" not in options:
        remaining = law.expect(lb=1, conditional=True) - 1
        lines["remaining life"] = covers(
            fit.predict_remaining_life(NEW, 1, intervals=True), remaining
        )
    return lines


WEIBULL, LOGNORMAL = stats.weibull_min(1.5), stats.lognorm(0.6)
INSPECTED = {
    "left": "Interval(lower, upper) ~ ",
    "censoring": simulate.inspection([0.3, 0.7, 1.2, 2]),
}
for name, settings in {
    "gamma": {"dist": "gamma", "law": stats.gamma(2, scale=0.5)},
    "generalized gamma": {"dist": "gengamma", "law": stats.gengamma(3, 1.2, scale=0.4)},
    "gamma, inspections": {"dist": "gamma", "law": stats.gamma(2, scale=0.5), **INSPECTED},
    "Weibull, delayed entry": {"law": WEIBULL, "paths": entering_late},
    "Weibull, scale formula": {"law": WEIBULL, "scale": "~ x"},
    "lognormal, time-varying": {"dist": "lognormal", "law": LOGNORMAL, "paths": switching},
}.items():
    study(f"AFT {name}", COVERAGE)(partial(accelerated, model=sp.aft, **settings))

for score in "gehan", "logrank":
    for name, settings in {
        "": {"law": LOGNORMAL},
        ", delayed entry": {"law": WEIBULL, "paths": entering_late},
        ", time-varying": {"law": WEIBULL, "paths": switching},
        ", recurrent": {"law": stats.gamma(2, scale=0.8), "recurrent": True},
    }.items():
        study(f"Rank AFT {score}{name}", COVERAGE)(
            partial(accelerated, model=sp.rank_aft, score=score, **settings)
        )

study("Buckley–James", COVERAGE)(partial(accelerated, model=sp.buckley_james, law=WEIBULL))
for name, (dist, law) in {
    "Weibull": ("weibull", WEIBULL),
    "piecewise, Weibull lives": ("piecewise", WEIBULL),
    "piecewise, lognormal lives": ("piecewise", LOGNORMAL),
}.items():
    study(f"Bayesian AFT {name}", COVERAGE, (500, 1000))(
        partial(accelerated, model=sp.bayes_aft, law=law, dist=dist, progress=False)
    )
