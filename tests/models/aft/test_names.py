"""What a covariate is called changes nothing, even if the distribution uses the same name."""

import numpy as np
import pytest
from scipy import stats
from support import close

import survproc as sp

lung = sp.datasets.load("lung")
Y = "Surv(time, status) ~ "
QUICK = {"draws": 20, "warmup": 10, "progress": False}


@pytest.mark.parametrize(
    ("name", "dist"),
    [
        ("shape", "gengamma"),
        ("log_shape", "gamma"),
        ("log_scale", "weibull"),
        ("log_scale", "exponential"),
        ("Intercept", "weibull"),
    ],
)
def test_a_covariate_keeps_its_name(name, dist, tmp_path):
    plain = sp.aft(Y + "sex", lung, dist=dist)
    fit = sp.aft(Y + name, lung.assign(**{name: lung["sex"]}), dist=dist)
    renamed = {"sex": name, name: f"{name}_"}
    assert fit.params.index.tolist() == [renamed.get(old, old) for old in plain.params.index]
    close(fit.params, plain.params)
    close(fit.time_ratios().loc[name], plain.time_ratios().loc["sex"])
    close(fit.t_test(f"{name} = 0").pvalue, plain.pvalues["sex"])
    scales = [[line for line in str(f).splitlines() if "Scale σ" in line] for f in (fit, plain)]
    assert scales[0] == scales[1]
    fit.save(tmp_path / "fit.survproc")
    assert str(sp.load(tmp_path / "fit.survproc")) == str(fit)


@pytest.mark.parametrize("model", [sp.aalen, sp.buckley_james])
def test_a_covariate_called_intercept(model):
    options = {"constant": True} if model is sp.aalen else {"draws": 10}
    fit = model(Y + "Intercept", lung.assign(Intercept=lung["sex"]), **options)
    close(fit.params["Intercept"], model(Y + "sex", lung, **options).params["sex"])


@pytest.mark.filterwarnings("ignore:.*have not mixed")
def test_a_prior_goes_to_the_covariate_alone():
    def fit(name):
        data = lung[:60].assign(**{name: lung["sex"]})
        priors = {name: stats.norm(0, 0.1)}
        return sp.bayes_aft(Y + name, data, dist="gengamma", priors=priors, **QUICK)

    clashing = fit("shape")
    close(clashing.params, fit("other").params)
    assert "shape norm(0, 0.1); shape_ normal" in str(clashing)


def test_a_covariate_called_shape_is_not_taken_to_have_the_shapes_prior():
    data = lung.assign(shape=np.where(lung["status"] == 0, lung["sex"] - 1, 0))
    with pytest.raises(sp.DataError, match="keeps rising in shape,"):
        sp.bayes_aft(Y + "shape", data, dist="gengamma", **QUICK)
