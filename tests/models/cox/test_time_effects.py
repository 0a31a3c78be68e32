"""tt() gives what a plain fit gives on rows that are cut at every event time."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import close, random_rows

import survproc as sp
from survproc.data.splines import ns
from survproc.engine.interpolation import Interpolation
from survproc.results.fit import fitted_model

LEFT = "Surv(start, stop, event) ~ "
veteran = sp.datasets.load("veteran")
NEW = pd.DataFrame({"x": [0.4, -2.5], "z": [1.0, 0.0], "g": ["a", "c"], "s": [0, 1]})
# The term, and the same columns written out for cut rows, where `stop` is the time.
CASES = {
    "log": ("x + z + tt(x)", "x + z + I(x * np.log(stop))"),
    "two functions": (
        "x + z + tt(x, np.sqrt) + tt(z, lambda u: np.abs(u - 5))",
        "x + z + I(x * np.sqrt(stop)) + I(z * np.abs(stop - 5))",
    ),
    "factor": (
        "g + x + tt(g)",
        "g + x + I((g == 'b') * np.log(stop)) + I((g == 'c') * np.log(stop))",
    ),
    "steps": ("z + tt(x, cuts=[4])", "z + I(x * (stop <= 4)) + I(x * (stop > 4))"),
    "spline": ("x + tt(x, knots=[5]) + strata(s)", "x + spline(x, stop) + strata(s)"),
}


@cache
def both(name):
    data = random_rows(1, 150, tied=False)
    # Some ties, and more times than there are nodes.
    data = data.assign(start=data.start.round(1), stop=data.stop.round(1) + 0.1)
    times = np.unique(data.stop[data.event == 1])
    cut = sp.split_episodes(data, times, start="start", stop="stop", event="event")

    def spline(x, stop):
        basis = ns(np.log(stop), knots=[np.log(5)], boundary_knots=np.log(times[[0, -1]]))
        return np.asarray(x)[:, None] * basis

    ours, literal = CASES[name]
    options = {"weights": "w", "id": "id", "cluster": "family" if name == "log" else None}
    return sp.cox(LEFT + ours, data, **options), sp.cox(LEFT + literal, cut, **options), times


every_case = pytest.mark.parametrize("name", CASES)


@every_case
def test_estimates_and_residuals(name):
    fit, literal, _ = both(name)
    close(fit.params, literal.params)
    close(fit.cov_params(), literal.cov_params())
    close([fit.llf, fit.concordance], [literal.llf, literal.concordance])
    close(fit.concordance_se, literal.concordance_se)
    close(fit.global_tests()["statistic"], literal.global_tests()["statistic"])
    for kind in "martingale", "score", "dfbeta", "schoenfeld":
        close(fit.residuals(kind, collapse=True), literal.residuals(kind, collapse=True), atol=1e-9)


@every_case
def test_predictions_follow_the_changing_effect(name):
    fit, literal, times = both(name)
    spells = pd.DataFrame({"start": np.append(0, times[:-1]), "stop": times})
    paths = NEW.reset_index(names="who").merge(spells, how="cross")
    at = [3.0, 6.5, 15.0]
    for given in None, 4:
        curves = fit.predict_curves(NEW, given=given)
        expected = literal.predict_curves(paths, id="who", given=given)
        close(curves.at(at)[["estimate", "se"]], expected.at(at)[["estimate", "se"]])
        close(fit.predict_survival(NEW, at, given=given), expected.at(at)["estimate"])
    close(
        curves.restricted_mean(9)[["estimate", "se"]],
        expected.restricted_mean(9)[["estimate", "se"]],
    )
    close(fit.predict_survival(NEW[:1], at), fit.predict_survival(NEW, at)[:1], rtol=1e-10)
    close(fit.predict(NEW, time=3, se=True), literal.predict(NEW.assign(stop=3), se=True))


@every_case
def test_influences_on_residual_processes(name):
    fit, literal, times = both(name)
    found = []
    for model in map(fitted_model, (fit, literal)):
        sample = model.sample
        a = np.sin(sample.ids.codes)[:, None]
        linear = model.intensity.linearise(a, times[[10, 40]])
        known = linear.known(np.arange(len(sample)))[..., 0]
        slope = linear.slope[..., 0] - (linear.probe * sample.weights[:, None]).T @ known
        by_subject = pd.DataFrame(known - linear.parameters @ slope).groupby(sample.ids.codes).sum()
        found.append((model.intensity.counts(a)[1], by_subject))
    close(found[0][0], found[1][0], atol=1e-8)
    # The slope takes tied events as Breslow does.
    close(found[0][1], found[1][1], atol=2e-3)


def test_the_test_of_drift_covers_the_terms_of_the_design():
    fit, literal, _ = both("factor")
    ours = sp.diagnostics.proportional_hazards(fit, transform="identity")
    theirs = sp.diagnostics.proportional_hazards(literal, transform="identity")
    assert list(ours.table.index) == ["g", "x", "GLOBAL"]
    close(ours.table.iloc[:2], theirs.table.iloc[:2])


@pytest.mark.parametrize("spread", [0.0, 0.3, 3.0, 30.0])
def test_interpolation_is_exact_for_every_row_and_time(spread):
    def functions(t):
        return np.column_stack([np.ones(len(t)), np.log(t), np.sqrt(t), t > 3.3])

    rng = np.random.default_rng(0)
    times = np.sort(rng.exponential(3, 600))
    loads = rng.normal(size=(200, 4)) * spread / 3
    stretches = Interpolation(functions, times, functions(times), loads).stretches(np.zeros(0))
    found = np.zeros((200, 600))
    for stretch in stretches:
        found[:, stretch.positions] += np.exp(loads @ stretch.nodes.T) @ stretch.shares
    close(found, np.exp(loads @ functions(times).T), rtol=1e-9, atol=0)


def test_the_hazard_ratio_against_time():
    fit = sp.cox("Surv(time, status) ~ karno + celltype + tt(karno)", veteran)
    found = fit.effect_over_time("karno", values=[60, 70]).at([30, 180])
    for row, time in zip(found.itertuples(), (30, 180), strict=True):
        contrast = fit.t_test(f"10 * karno + {10 * np.log(time)} * tt(karno) = 0").table.iloc[0]
        close(
            [row.estimate, row.lower, row.upper], np.exp(contrast[["estimate", "lower", "upper"]])
        )
    close(fit.effect_over_time("karno").at(30)["estimate"] ** 10, found["estimate"][0])
    steady = fit.effect_over_time("celltype").at([10, 100])
    close(steady["estimate"], fit.hazard_ratios()["estimate"].iloc[1:4].repeat(2))
    assert steady["curve"][0] == "celltype: smallcell vs squamous"


def test_a_column_in_several_terms_is_compared_through_them_all():
    fit = sp.cox("Surv(time, status) ~ ns(karno, df=2) + tt(karno, cuts=[90])", veteran)
    assert fit.params.notna().all() and len(fit.params) == 3
    effect = fit.effect_over_time("karno")
    ratio = np.exp(fit.predict({"karno": [40, 75]}, time=200).diff().iloc[1])
    close(effect.at(200)["estimate"], ratio)
    assert effect.at(200)["curve"][0] == "karno: 75 vs 40"


@pytest.mark.parametrize(
    "terms", ["karno + tt(karno)", "karno + tt(karno, df=3)", "tt(karno, df=2)"]
)
def test_units_change_no_conclusion(terms):
    fit = sp.cox(f"Surv(time, status) ~ {terms}", veteran)
    other = veteran.assign(time=veteran.time * 86400.0, karno=veteran.karno / 1000 + 5)
    scaled = sp.cox(f"Surv(time, status) ~ {terms}", other.iloc[::-1])
    close(scaled.llf, fit.llf)
    close(
        scaled.predict_survival({"karno": [5.06]}, 8640000),
        fit.predict_survival({"karno": [60]}, 100),
    )


def test_frequencies_place_the_knots_as_copies_do():
    weights = 1 + np.arange(len(veteran)) % 3
    formula = "Surv(time, status) ~ karno + tt(karno, df=3)"
    weighted = sp.cox(formula, veteran, weights=weights, ties="breslow")
    copied = sp.cox(formula, veteran.loc[veteran.index.repeat(weights)], ties="breslow")
    close(weighted.params, copied.params)


def test_a_likelihood_ratio_knows_which_functions_of_time_nest():
    plain, log, spline, root = (
        sp.cox(f"Surv(time, status) ~ karno + {term}", veteran)
        for term in ("1", "tt(karno)", "tt(karno, df=3)", "tt(karno, np.sqrt)")
    )
    close(plain.lr_test(log).statistic, 2 * (log.llf - plain.llf))
    assert spline.lr_test(log).df == 2
    with pytest.raises(sp.DataError, match="Neither model is a special case"):
        spline.lr_test(root)


def test_a_function_of_the_users_own_called_tt_keeps_its_meaning():
    def tt(x):
        return x**2

    fit = sp.cox("Surv(time, status) ~ tt(karno)", veteran)
    close(fit.params, sp.cox("Surv(time, status) ~ I(karno**2)", veteran).params)


def test_a_lambda_opens_without_trust():
    shift = 20  # noqa: F841
    fit = sp.cox("Surv(time, status) ~ karno + tt(karno, lambda t: np.log(t + shift))", veteran)
    file = io.BytesIO()
    fit.save(file, rows=False)
    file.seek(0)
    close(sp.load(file).predict_survival(veteran[:2], 90), fit.predict_survival(veteran[:2], 90))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("tt(karno, df=50) + tt(age, df=3, cuts=[1])", "only one of"),
        ("tt(karno, cuts=[2000])", "no event falls in the period t > 2000"),
        ("tt(karno, cuts=[-1])", "positive, finite times"),
        ("tt(karno, knots=[5000])", "between the first and last event times"),
        ("tt(karno, lambda x, t: x * t)", "takes the time alone"),
        ("tt(karno, 3)", "no function of time"),
        ("tt(karno, lambda t: np.log(t - 5))", "no finite value at the event times 1"),
        ("tt(karno, lambda t: t.rank())", "depends on the other times"),
        ("tt(karno, shape=2)", "takes function=, df=, knots=, cuts="),
        ("tt(karno):trt", "cannot join an interaction"),
        ("I(2 * tt(karno))", "as a term of its own"),
    ],
)
def test_a_bad_term_is_refused(term, message):
    with pytest.raises(sp.DataError, match=message):
        sp.cox(f"Surv(time, status) ~ karno + {term}", veteran)


def test_log_time_is_refused_for_an_event_at_zero_and_the_advice_works():
    early = veteran.assign(time=veteran.time - 1)
    with pytest.raises(sp.DataError, match=r"event is at time zero.*tt\(karno, np.log1p\)"):
        sp.cox("Surv(time, status) ~ karno + tt(karno)", early)
    fit = sp.cox("Surv(time, status) ~ karno + tt(karno, np.log1p)", early)
    close(fit.params, sp.cox("Surv(time, status) ~ karno + tt(karno)", veteran).params)


def test_more_knots_than_events_and_other_models_are_refused():
    with pytest.raises(sp.DataError, match="has 9 knots, but the events are at only 5 different"):
        sp.cox("Surv(time, status) ~ karno + tt(karno, df=8)", veteran[:5])
    with pytest.raises(sp.DataError, match=r"tt\(\) is a term of sp.cox"):
        sp.aft("Surv(time, status) ~ karno + tt(karno)", veteran)
    with pytest.raises(sp.DataError, match='Use ties="efron"'):
        sp.cox("Surv(time, status) ~ karno + tt(karno)", veteran, ties="exact")
