"""ns and rcs against R, and every spline beyond its data."""

import numpy as np
import pandas as pd
import pytest
from support import close, fingerprint, prepared, r_cases

import survproc as sp
from survproc.data.splines import ns, ns_knots, rcs, rcs_knots


def variable(case):
    x = prepared(case["data"])[case["column"]].dropna().to_numpy(dtype=float)[: case["rows"]]
    return x, np.append(x, [x.min() - np.ptp(x) / 3, x.max() + np.ptp(x) / 2])


@r_cases("splines", "ns")
def test_ns_has_the_basis_of_r(r):
    x, beyond = variable(r["case"])
    knots, boundary = ns_knots(x, df=r["case"]["df"])
    close(fingerprint(ns(beyond, knots=knots, boundary_knots=boundary)), r["basis"], rtol=1e-9)


@r_cases("splines", "rcs")
def test_rcs_has_the_knots_and_basis_of_rms(r):
    x, beyond = variable(r["case"])
    knots = rcs_knots(x, r["case"]["knots"])
    close(knots, r["knots"])
    close(fingerprint(rcs(beyond, knots)), r["basis"], rtol=1e-9)


@r_cases("splines", "cox")
def test_a_cox_fit_with_a_spline_is_that_of_r_and_survives_saving(r, tmp_path):
    fit = sp.cox(f"Surv(time, status) ~ meal_cal + {r['case']['term']}", prepared("lung"))
    close(fit.params, r["coef"], rtol=1e-6)
    fit.save(tmp_path / "fit", rows=False)
    for model in fit, sp.load(tmp_path / "fit"):
        risk = model.predict({"age": [25, 60, 95], "meal_cal": [900] * 3})
        close(risk - risk[1], r["contrasts"], rtol=1e-6)


@pytest.mark.parametrize(
    "term", ["ns(age, 4)", "rcs(age, 4)", "cr(age, df=4, constraints='center')"]
)
def test_a_natural_spline_is_straight_beyond_its_data(term):
    fit = sp.cox(f"Surv(time, status) ~ {term}", prepared("lung"))
    for ages in [10, 20, 30], [90, 100, 110]:
        close(np.diff(fit.predict({"age": ages}), 2), [0], atol=1e-10)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_bs_carries_its_outer_polynomial_on_and_warns(degree):
    fit = sp.cox(f"Surv(time, status) ~ bs(age, df=5, degree={degree})", prepared("lung"))
    for inside, outside in (np.arange(39, 45), 30), (np.arange(77, 83), 90):
        piece = np.polynomial.Polynomial.fit(inside, fit.predict({"age": inside}), degree)
        with pytest.warns(sp.ConvergenceWarning, match="1 of 2 values are outside.*39 to 82"):
            risk = fit.predict({"age": [outside, 60]})
        close(risk, [piece(outside), fit.predict({"age": [60]})[0]], rtol=1e-7)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ns(sex, 0)", "whole number"),
        ("ns(age, knots=[20])", "between the boundary knots"),
        ("rcs(sex, 3)", "three different knots"),
        ("ns(label, 2)", "column of numbers"),
    ],
)
def test_a_spline_that_cannot_be_made_says_why(term, message):
    data = prepared("lung").assign(label=lambda d: pd.Series(["a", "b"] * 114))
    with pytest.raises(sp.DataError, match=message):
        sp.cox(f"Surv(time, status) ~ {term}", data)
