"""tt, penalties, frailties and given coefficients, beside R's coxph."""

import warnings

import numpy as np
from support import close
from support.reference import data_options, fingerprint, prepared, r_cases

import survproc as sp


def fit_of(r):
    case = r["case"]
    left = "Surv(start, time, status)" if case["entry"] else "Surv(time, status)"
    options = data_options(case) | {"ties": case["ties"], "robust": case["cluster"]}
    return sp.cox(f"{left} ~ {case['ours']}", prepared(case["data"]), **options)


def assert_same_fit(fit, r, rtol=1e-6):
    close(fit.params, r["coef"], rtol=rtol, atol=1e-9)
    close(fit.bse, r["se"], rtol=rtol)
    close(fit.llf, r["loglik"][1], rtol=rtol / 10)


@r_cases("extended_cox", "tt")
def test_effects_that_change_with_time(r):
    fit = fit_of(r)
    assert_same_fit(fit, r, rtol=1e-8)
    close(fit.llnull, r["loglik"][0])
    close(fit.concordance, r["concordance"])


@r_cases("extended_cox", "penalised")
def test_ridge_and_pspline(r):
    fit = fit_of(r)
    assert_same_fit(fit, r)
    close(fit.df_model, r["df"], rtol=1e-6)
    close(fit.aic, -2 * r["loglik"][1] + 2 * r["df"], rtol=1e-7)
    close(fingerprint(fit.residuals()), r["martingale"], atol=1e-6)
    if "pspline" in fit.formula:
        close(fit.nonlinearity_tests()["slope"], r["slope"], rtol=1e-6)
        close(fit.nonlinearity_tests()["statistic"], r["nonlinear"], rtol=1e-6)


@r_cases("extended_cox", "frailty")
def test_a_frailty_of_given_variance(r):
    fit = fit_of(r)
    assert_same_fit(fit, r)
    close(np.log(fit.frailties), r["log_frailties"], atol=1e-6)
    if "sparse=False" in fit.formula:
        close(fit.frailty_table()["log_se"], r["frailty_se"], rtol=1e-6)
    close(fingerprint(fit.residuals()), r["martingale"], atol=1e-6)
    close(fit.df_model, r["df"], rtol=1e-6)


@r_cases("extended_cox", "variance")
def test_an_estimated_variance(r):
    fit = fit_of(r)
    close(fit.frailty_variance, r["variance"], rtol=1e-3)
    assert_same_fit(fit, r, rtol=1e-3)
    if r["integrated"] is not None:
        close(fit.frailty_test().table["integrated llf"].iloc[1], r["integrated"], rtol=1e-8)


@r_cases("extended_cox", "given")
def test_given_coefficients_and_one_step_from_them(r):
    steps = r["case"]["steps"]
    with warnings.catch_warnings(action="ignore" if steps else "error"):
        fit = sp.cox(
            "Surv(time, status) ~ age + sex", prepared("lung"), init=[0.02, -0.3], max_iter=steps
        )
    new = {"age": [60], "sex": [2]}
    assert_same_fit(fit, r, rtol=1e-8)
    close(fingerprint(fit.residuals()), r["martingale"], atol=1e-8)
    close(fit.predict_survival(new, 365).iloc[0, 0], r["survival"])
    close(fit.predict(new, se=True).loc[0, ["estimate", "se"]], r["predicted"])
