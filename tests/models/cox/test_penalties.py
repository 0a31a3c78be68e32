"""Firth's penalty against its literal definition, and what R's answers leave open about the others."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import close, literal, random_rows

import survproc as sp

LEFT = "Surv(start, stop, event) ~ "
lung = sp.datasets.load("lung")
pbc = sp.datasets.load("pbc")


def separated(seed=0):
    data = random_rows(seed, 30)
    return data.assign(rare=(data.event == 0) & (data.id % 2 == 0))


def firth_loglik(data, x, ties="efron", weights=None, stratum=None):
    sets = list(literal.risk_sets(*literal.columns(data, stratum)))

    def loglik(beta):
        value, _, information, _ = literal.cox(sets, x, np.asarray(beta), ties, weights)
        return value + np.linalg.slogdet(information)[1] / 2

    return loglik


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_firth_maximises_the_literal_penalised_likelihood(ties):
    data = separated()
    fit = sp.cox(LEFT + "x + rare + strata(s)", data, firth=True, ties=ties, weights="w")
    loglik = firth_loglik(
        data, 1.0 * data[["x", "rare"]].to_numpy(float), ties, data.w.to_numpy(), "s"
    )
    beta = fit.params.to_numpy()
    close(
        [(loglik(beta + h) - loglik(beta - h)) / 2e-5 for h in 1e-5 * np.eye(2)], [0, 0], atol=1e-7
    )

    def ratio(value):
        best = optimize.minimize_scalar(lambda b: -loglik([b, value]), (beta[0] - 1, beta[0]))
        return 2 * (loglik(beta) + best.fun)

    row = fit.to_frame().iloc[1]
    close([ratio(row["lower"]), ratio(row["upper"])], [stats.chi2.ppf(0.95, 1)] * 2, rtol=1e-6)
    close(row["pvalue"], stats.chi2.sf(ratio(0.0), 1), rtol=1e-6)
    close(fit.global_tests()["statistic"].iloc[0], 2 * (loglik(beta) - loglik([0.0, 0.0])))
    small = sp.cox(LEFT + "x + strata(s)", data, firth=True, ties=ties, weights="w")
    close([fit.lr_test(small).pvalue, small.lr_test(fit).pvalue], [row["pvalue"]] * 2, rtol=1e-6)
    assert np.diff(fit.conf_int(0.2).iloc[1]) < row["upper"] - row["lower"]


def test_firth_with_an_effect_that_changes():
    data = random_rows(2, 60, tied=False)
    cut = sp.split_episodes(
        data, data.stop[data.event == 1], start="start", stop="stop", event="event"
    )
    fit = sp.cox(LEFT + "x + tt(x)", data, firth=True)
    close(fit.params, sp.cox(LEFT + "x + I(x * np.log(stop))", cut, firth=True).params, rtol=1e-6)


def test_the_separation_warning_points_to_what_works():
    with pytest.warns(sp.ConvergenceWarning, match="pass firth=True"):
        sp.cox(LEFT + "x + rare", separated())
    assert np.isfinite(sp.cox(LEFT + "x + rare", separated(), firth=True).conf_int()).all(axis=None)
    with pytest.warns(sp.ConvergenceWarning, match=r"put it in ridge\(x, theta=1\)"):
        sp.cox(LEFT + "pspline(x, df=2) + rare", separated())
    assert sp.cox(LEFT + "pspline(x, df=2) + ridge(rare, theta=1)", separated()).converged


@pytest.mark.parametrize("seed", range(25))
def test_firth_converges_on_tiny_samples(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"t": np.arange(1, 9), "a": rng.normal(size=8), "b": np.arange(8) < 1 + seed % 5}
    )
    fit = sp.cox("Surv(t) ~ a + b", data, firth=True)
    assert fit.converged and np.isfinite(fit.conf_int()).all(axis=None)


def test_aic_chooses_the_least_aic():
    fit = sp.cox('Surv(time, death) ~ age + pspline(bili, df="aic")', pbc)
    theta = fit.penalties()["theta"].iloc[0]

    def at(theta):
        return sp.cox(f"Surv(time, death) ~ age + pspline(bili, theta={theta}, nterm=15)", pbc)

    close(at(theta).params, fit.params, rtol=1e-6)
    others = [theta * 0.9, min(theta * 1.1, 0.9999), 0.01, 0.5, 0.99]
    assert fit.aic <= min(at(other).aic for other in others)


def test_several_penalties_each_get_their_degrees_of_freedom():
    fit = sp.cox(
        "Surv(time, death) ~ pspline(age, df=2.5) + pspline(bili) + ridge(C(stage), sex)", pbc
    )
    close(fit.penalties()["df"], [2.5, 4, 2], rtol=1e-7)
    close(fit.wald_test_terms()["df"].iloc[:2], [2.5, 4], rtol=1e-7)
    close(fit.wald_test("pspline(bili)").df, 4, rtol=1e-7)


def test_a_ridge_fits_more_columns_than_events():
    rng = np.random.default_rng(0)
    data = {"time": np.arange(1.0, 21), "genes": rng.normal(size=(20, 60))}
    genes = data.pop("genes")
    fit = sp.cox("Surv(time) ~ ridge(genes, theta=5, scale=False)", data)
    sets = list(literal.risk_sets(np.zeros(20), data["time"], np.ones(20, bool), np.zeros(20)))
    close(literal.cox(sets, genes, fit.params.to_numpy())[1], 5 * fit.params, atol=1e-8)
    assert 5 < fit.df_model < 19


def test_a_spline_is_straight_beyond_its_data_and_spans_a_gap():
    data = lung[(lung.age < 55) | (lung.age > 72)]
    fit = sp.cox("Surv(time, status) ~ pspline(age, df=3, nterm=20)", data)
    assert fit.params.notna().all()
    close(np.diff(fit.predict({"age": [90, 100, 110]}), 2), 0, atol=1e-9)
    rescaled = sp.cox("Surv(time, status) ~ pspline(age / 1e6 + 1, df=3, nterm=20)", data)
    close(rescaled.llf, fit.llf)


def test_a_line_nests_in_a_spline_on_the_effective_degrees_of_freedom():
    line = sp.cox("Surv(time, status) ~ age", lung)
    curve = sp.cox("Surv(time, status) ~ pspline(age)", lung)
    close([curve.lr_test(line).statistic, line.lr_test(curve).df], [2 * (curve.llf - line.llf), 3])
    assert list(sp.diagnostics.proportional_hazards(curve).table["df"]) == [1, 1]


def test_starting_values_by_name_and_from_far_away():
    fit = sp.cox("Surv(time, status) ~ age + sex", lung)
    for init in {"sex": -0.5}, fit.params[::-1], [3, 40]:
        close(sp.cox(fit.formula, lung, init=init).params, fit.params)
    given = sp.cox(fit.formula, lung, init=fit.params[::-1], max_iter=0)
    close(given.cov_params(), fit.cov_params())
    assert "given, not estimated" in str(given)


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("pspline(sex)", {}, "needs three different values"),
        ("pspline(ph_ecog, df=5)", {}, "can have 3 degrees of freedom"),
        ("pspline(age, df=1)", {}, "straight line"),
        ("pspline(age, theta=1)", {}, "below 1"),
        ("pspline(age, df=3, theta=0.5)", {}, "not both"),
        ("ridge(age, sex, df=3)", {}, "can be 2 at most"),
        ("ridge(age, theta=-1)", {}, "at least 0"),
        ("age + ridge(age, theta=1)", {}, "in the formula twice"),
        ("ridge()", {}, "not understood"),
        ("pspline(age)", {"firth": True}, "does not combine"),
        ("age", {"firth": "yes"}, "True or False"),
        ("age", {"max_iter": 0}, "init="),
        ("age", {"init": [1, 2]}, "needs 1 finite number, for 'age'"),
        ("age", {"init": {"aeg": 1}}, "names 'aeg'"),
        ("age", {"init": [1e3]}, "overflow"),
        ("age + I(2 * age)", {"init": [0.1, 0.1], "max_iter": 0}, "constant or collinear"),
    ],
)
def test_bad_input_is_refused(right, options, message):
    with pytest.raises(sp.DataError, match=message):
        sp.cox(f"Surv(time, status) ~ {right}", lung, **options)


def test_given_coefficients_are_tested_by_a_likelihood_ratio():
    given = sp.cox("Surv(time, status) ~ sex", lung, init=[-1], max_iter=0)
    assert given.df_model == 0 and given.aic == -2 * given.llf
    assert sp.cox("Surv(time, status) ~ sex", lung).lr_test(given).df == 1
    assert sp.cox("Surv(time, status) ~ sex + age", lung).lr_test(given).df == 2


def test_doubtful_uses_are_warned_of():
    with pytest.warns(sp.ConvergenceWarning, match=r"rare.*the interval is too narrow"):
        sp.cox(LEFT + "x + rare", separated(), firth=True, robust=True)
    with pytest.warns(sp.ConvergenceWarning, match=r"write ridge\(a, b\)"):
        sp.cox("Surv(time, status) ~ ridge(age + sex, theta=1)", lung)
    with pytest.raises(sp.DataError, match="cannot be nested"):
        sp.cox("Surv(time, status) ~ pspline(age) + tt(pspline(age))", lung)
    assert list(sp.cox("Surv(time, status) ~ pspline(age) + sex", lung).hazard_ratios().index) == [
        "sex"
    ]
