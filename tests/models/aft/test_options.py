"""What reproducing a published fit needs: t laws, a fixed scale, and given parameters."""

import io

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import close, moving_rows, prepared, r_cases, upper_triangle

import survproc as sp
from survproc.models.aft.student import Student

lung = sp.datasets.load("lung")
Y = "Surv(time, status) ~ "
NEW = {"age": [50, 70], "sex": [1, 2]}
PLAIN = sp.aft(Y + "age + sex", lung)


def reloaded(result, rows=True):
    file = io.BytesIO()
    result.save(file, rows=rows)
    file.seek(0)
    return sp.load(file)


def compare(r, **options):
    case = dict(r["case"])
    data = prepared(case.pop("data"))
    fit = sp.aft(r["formula"], data, **case, **options)
    assert fit.converged
    close(fit.params, r["params"], rtol=1e-6)
    close(upper_triangle(fit.cov_params()), r["cov"], rtol=1e-6)
    close(fit.llf, r["loglik"])
    close(fit.predict(data.head(2), se=True)[["estimate", "se"]].T, r["linear"], rtol=1e-6)
    table = fit.predict_quantile(data.head(2), [0.1, 0.5], intervals=True)
    close(table[["estimate", "se"]].T, r["quantiles"], rtol=1e-6)


@r_cases("aft_options", "student")
def test_t_laws_against_survreg(r):
    compare(r)


@r_cases("aft_options", "fixed")
def test_a_fixed_scale_against_survreg(r):
    compare(r)


@r_cases("aft_options", "given")
def test_given_parameters_against_survreg(r):
    compare(r, init=r["params"], max_iter=0)


@pytest.mark.parametrize("df", [1.2, 4, 1000])
def test_the_t_law_far_into_its_tails(df):
    law = Student(df)
    z = np.array([-30.0, -1.0, 0.0, 2.0, 80.0, 1e6])
    with np.errstate(all="ignore"):
        close(law.logpdf(z), stats.t.logpdf(z, df))
        close(law.logsf(z[:4]), stats.t.logsf(z[:4], df))
        close(law.quantile(law.logsf(z[:4])), z[:4], atol=1e-9)
        for far in z[4:]:
            # Over v = log(ε / far), the tail is a multiple of the density at its start.
            def relative(v, far=far):
                return np.exp(law.logpdf(far * np.exp(v)) - law.logpdf(far) + v)

            area = integrate.quad(relative, 0, 60 / df, epsabs=1e-14)[0]
            close(law.logsf(np.array([far])), law.logpdf(far) + np.log(far * area))


def test_log_t_lives_have_no_mean_and_are_compared_only_on_request():
    fit = sp.aft(Y + "age + sex", lung, dist="log-t", df=8)
    assert np.isinf([fit.predict_mean(NEW), fit.predict_remaining_life(NEW, 100)]).all()
    assert "8 degrees of freedom" in str(fit)
    assert "logt" not in sp.compare_distributions(Y + "age + sex", lung).index
    table = sp.compare_distributions(Y + "age + sex", lung, dists=["weibull", "logt"], df=8)
    close(table.loc[["weibull", "logt"], "llf"], [PLAIN.llf, fit.llf])


@pytest.mark.parametrize("dist", ["weibull", "gengamma"])
def test_fixing_the_scale_at_its_estimate_changes_no_estimate(dist):
    data = moving_rows()
    formula = "Surv(start, stop, event) ~ x"
    free = sp.aft(formula, data, dist=dist, id="id")
    fixed = sp.aft(formula, data, dist=dist, id="id", scale=np.exp(free.params["log_scale"]))
    close(fixed.params, free.params.drop("log_scale"), rtol=1e-6)
    close([fixed.llf, fixed.aic + 2], [free.llf, free.aic])
    close(fixed.residuals(), free.residuals(), atol=1e-6)
    close(*(fit.predict_curves({"x": [1]}).at(2)["estimate"] for fit in (fixed, free)), rtol=1e-6)
    assert fixed.lr_test(free).df == 1


def test_a_weibull_of_scale_one_is_the_exponential_and_one_of_a_half_is_not():
    one, half = (sp.aft(Y + "sex", lung, scale=scale) for scale in (1, 0.5))
    exponential = sp.aft(Y + "sex", lung, dist="exponential")
    close(one.to_frame(), exponential.to_frame(), atol=1e-10)
    close(half.hazard_ratios()["estimate"], np.exp(-2 * half.params["sex"]))
    assert "Scale σ 0.5 (fixed), Weibull shape 2" in str(half)
    larger = sp.aft(Y + "age + sex", lung, dist="exponential")
    assert one.lr_test(larger).df == 1
    for other in larger, sp.aft(Y + "age + sex", lung, scale=0.6):
        with pytest.raises(sp.DataError, match="special case"):
            half.lr_test(other)


@pytest.mark.parametrize("scale", [1e-3, 100])
def test_a_scale_far_from_the_spread_of_the_data(scale):
    fit = sp.aft(Y + "1", lung, scale=scale)
    # exp(μ/σ) = Σ t^(1/σ) / events
    total = np.logaddexp.reduce(np.log(lung["time"].to_numpy()) / scale)
    close(fit.params, scale * (total - np.log(lung["status"].sum())))


@pytest.mark.parametrize(
    "init", [[6, 0, 0, 0], np.array([3, 0.02, 1, 1]), {"sex": 2}, PLAIN.params[::-1]]
)
def test_starting_values_lead_to_the_same_maximum(init):
    close(sp.aft(Y + "age + sex", lung, init=init).params, PLAIN.params)


def test_the_search_begins_at_the_starting_values():
    assert sp.aft(Y + "age + sex", lung, init=PLAIN.params, max_iter=1).converged
    with pytest.warns(sp.ConvergenceWarning):
        assert not sp.aft(Y + "age + sex", lung, max_iter=1).converged


def test_a_fit_at_given_values_predicts_and_leaves_residuals_as_at_those_values():
    init = {"log_scale": -0.2, "sex": 0.3, "Intercept": 5.5}
    fit = sp.aft(Y + "sex", lung, init=init, max_iter=0)
    law = stats.weibull_min(np.exp(0.2), scale=np.exp(5.5 + 0.3 * lung["sex"]))
    assert fit.params.to_dict() == init
    close(fit.residuals("cox_snell"), -law.logsf(lung["time"]))
    close(fit.predict_survival(None, 300), law.sf(300))
    assert "were given, not estimated" in str(fit)
    assert "mean nothing" in str(sp.aft(Y + "sex", lung, init=[2, 0, 2], max_iter=0))
    test = fit.lr_test(PLAIN)
    close([fit.aic, test.df, test.statistic], [-2 * fit.llf, 4, 2 * (PLAIN.llf - fit.llf)])


def test_checks_of_given_values_allow_for_no_estimation():
    """With known parameters the residuals of all rows are a martingale with variance Σ M²."""
    fit = sp.aft(Y + "age + sex", lung, init=PLAIN.params, max_iter=0)
    everyone = np.zeros(len(lung))
    given, estimated = (
        sp.diagnostics.residual_process(each, everyone).table["bound"].iloc[0]
        for each in (fit, PLAIN)
    )
    # The supremum of |Brownian motion| exceeds 2.24 standard deviations with chance 5%.
    close(given, 2.24 * np.linalg.norm(fit.residuals()), rtol=0.08)
    assert estimated < 0.6 * given
    wrong = sp.aft(Y + "age + sex", lung, init=PLAIN.params + np.array([0.4, 0, 0, 0]), max_iter=0)
    assert sp.diagnostics.residual_process(wrong, everyone).pvalue < 0.01


@pytest.mark.parametrize(
    "options",
    [{"dist": "t", "df": 6}, {"scale": 0.7}, {"init": [6.3, -0.01, 0.4, -0.3], "max_iter": 0}],
    ids=["t", "scale", "given"],
)
def test_saving_checking_and_dask(options):
    fit = sp.aft(Y + "age + sex", lung, **options)
    curves = fit.predict_curves(NEW)
    for again in reloaded(fit), reloaded(fit, rows=False):
        assert str(again) == str(fit)
        close(reloaded(again.predict_curves(NEW)).at(300), curves.at(300))
    assert sp.diagnose(reloaded(fit), draws=20).table["pvalue"].between(0, 1).all()
    assert sp.diagnostics.residual_process(fit, method="simulate", draws=3).pvalue > 0
    with dask.config.set(scheduler="synchronous"):
        table = dd.from_pandas(lung, 2)
        parts = sp.aft(Y + "age + sex", table, **options)
        close(parts.to_frame(), fit.to_frame(), rtol=1e-6)
        close(parts.predict(table, se=True).compute(), fit.predict(se=True), rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"scale": 0.4}, {"init": [7, -0.01, 0.4, -0.3], "max_iter": 0}],
    ids=["scale", "given"],
)
def test_the_diagnosis_frees_what_was_wrongly_held(options):
    found = sp.diagnose(sp.aft(Y + "age + sex", lung, **options), progress=False)
    close(found.mend().params, PLAIN.params)


def test_errors_of_the_predictor_in_the_other_accelerated_fits():
    new = pd.DataFrame({"sex": [2, None]}, ["a", "b"])
    ranks = sp.rank_aft(Y + "sex", lung)
    table = ranks.predict(new, se=True)
    close(table.loc["a"], 2 * ranks.to_frame()[["estimate", "se", "lower", "upper"]])
    assert table.loc["b"].isna().all()
    bayes = sp.bayes_aft(Y + "sex", lung, dist="logt", draws=200, warmup=150, progress=False)
    draws = bayes.posterior["Intercept"] + 2 * bayes.posterior["sex"]
    found = bayes.predict(new, se=True).loc["a"]
    close(found, [draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975])], rtol=1e-3)


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("sex", {"scale": 0}, "positive and finite"),
        ("sex", {"scale": [1, 2]}, "single number"),
        ("sex", {"scale": 0.5, "dist": "exponential"}, "no scale to set"),
        ("strata(sex)", {"scale": 0.5}, "scale= fixes it"),
        ("sex", {"df": 4}, 'is for dist="t"'),
        ("sex", {"dist": "t", "df": 1}, "above 1"),
        ("sex", {"max_iter": 0}, "Pass them as init="),
        ("sex", {"init": [5, 0]}, "3 finite numbers.*log_scale"),
        ("sex", {"init": "zero"}, "3 finite numbers"),
        ("sex", {"init": {"age": 0}}, "names 'age', which the model lacks"),
        ("sex", {"init": {"sex": 0}, "max_iter": 0}, "lacks Intercept, log_scale"),
        ("sex", {"init": [0, 0, -9]}, "impossible"),
        ("sex + I(2 * sex)", {"init": [5, 0, 1, 0], "max_iter": 0}, "in offset"),
    ],
)
def test_refusals(right, options, message):
    with pytest.raises(sp.DataError, match=message):
        sp.aft(Y + right, lung, **options)
