"""Checks of Bayesian fits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, moving_rows

import survproc as sp
from survproc import diagnostics
from survproc.models.aft.centring import _PiecewiseEquations

pytestmark = pytest.mark.filterwarnings("ignore::survproc.ConvergenceWarning")

PLAIN = "Surv(time, event) ~ "
SHORT = {"draws": 20, "warmup": 20, "progress": False}
TABLE = pd.DataFrame({"x": np.linspace(0, 1, 200), "g": np.arange(200) % 2})
RIGHT = sp.simulate.aft(TABLE, {"x": -1, "g": 0.5}, baseline=stats.weibull_min(1.5), rng=0)
BENT = sp.simulate.aft(TABLE, {"abs(x - 0.5)": -3}, baseline=stats.weibull_min(1.5), rng=0)


@pytest.mark.parametrize(
    "check",
    [
        diagnostics.residual_process,
        diagnostics.score_process,
        diagnostics.link_function,
        lambda fit, draws: diagnostics.functional_form(fit, "x", draws=draws),
    ],
)
def test_a_smooth_family_is_tested_as_its_likelihood_fit_is_with_a_band(check):
    found = check(sp.bayes_aft(PLAIN + "x + g", RIGHT, **SHORT), draws=99)
    close(found.table, check(sp.aft(PLAIN + "x + g", RIGHT), draws=99).table)
    frame = found.to_frame()
    assert (
        frame["estimate"].between(frame["posterior_lower"], frame["posterior_upper"]).mean() > 0.9
    )


@pytest.mark.parametrize("pieces", [None, 3])
def test_a_piecewise_fit_rejects_only_the_wrong_shape(pieces):
    right, bent = (
        sp.bayes_aft(PLAIN + "x + g", data, dist="piecewise", pieces=pieces, **SHORT)
        for data in (RIGHT, BENT)
    )
    assert diagnostics.functional_form(right, "x", draws=99).pvalue > 0.05
    assert diagnostics.functional_form(bent, "x", draws=99).pvalue == 0.01


@pytest.mark.parametrize("kind", ["paths", "intervals"])
def test_piecewise_influences_say_what_a_heavier_row_does(kind):
    if kind == "paths":
        data = moving_rows(False)
        fit = sp.bayes_aft("Surv(start, stop, event) ~ x", data, id="id", dist="piecewise", **SHORT)
    else:
        data = RIGHT.assign(
            lower=np.floor(RIGHT["time"] * 4) / 4, upper=lambda d: d["lower"] + 0.25
        )
        fit = sp.bayes_aft("Interval(lower, upper) ~ x", data, dist="piecewise", **SHORT)
    model = fit._model
    sample = model.sample
    a = np.random.default_rng(0).normal(size=(len(sample), 1))
    linear = model.centred().intensity.linearise(a, None)
    influence = linear.known(linear.row).ravel() - linear.parameters @ linear.slope.ravel()

    def process(step):
        weights = sample.weights + step * (np.arange(len(sample)) == 7)
        again = replace(model, source=replace(sample, weights=weights)).centred()
        return (weights * (again.observed() - again.expected())) @ a[:, 0]

    close(influence[7], (process(1e-3) - process(-1e-3)) / 2e-3, rtol=5e-3)
    # At the end of follow-up the equations' residuals are the model's own.
    equations = _PiecewiseEquations.of(model, model.family)
    close(equations._residuals(model.estimates.params)[:, -1], fit.residuals())


def test_a_prior_that_fights_the_data_is_noted_and_is_no_misfit():
    fit = sp.bayes_aft(PLAIN + "x + g", RIGHT, priors={"g": stats.norm(0, 0.01)}, **SHORT)
    check = diagnostics.residual_process(fit, "g", draws=99)
    assert check.pvalue > 0.05
    assert "far from where the data alone" in check.notes[0]
    with pytest.raises(sp.DataError, match="leave out method="):
        diagnostics.link_function(fit, method="simulate")
