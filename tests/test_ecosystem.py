import subprocess
import sys

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from examples import MCMC, numbers
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import close, random_rows

import survproc as sp
from survproc.sklearn import AalenEstimator, AFTEstimator, CoxEstimator

lung = sp.datasets.load("lung")
X, Y = lung[["age", "sex"]], lung[["time", "status"]]
MODELS = {
    "kaplan_meier": lambda d: sp.kaplan_meier("Surv(start, stop, event) ~ g", d, weights="w"),
    "nelson_aalen": lambda d: sp.nelson_aalen("Surv(stop, event) ~ g", d, cluster="family"),
    "turnbull": lambda d: sp.turnbull("Interval(start, stop) ~ g", d),
    "logrank": lambda d: sp.logrank("Surv(stop, event) ~ g + strata(s)", d),
    "cox": lambda d: sp.cox("Surv(start, stop, event) ~ x + g", d, id="id"),
    "aalen": lambda d: sp.aalen("Surv(stop, event) ~ x + g", d),
    "aft": lambda d: sp.aft("Surv(stop, event) ~ x + g", d),
    "rank_aft": lambda d: sp.rank_aft("Surv(stop, event) ~ x + g", d),
    "buckley_james": lambda d: sp.buckley_james("Surv(stop, event) ~ x + g", d),
    "bayes_aft": lambda d: sp.bayes_aft("Surv(stop, event) ~ x", d, **MCMC),
    "fit_life": lambda d: sp.reliability.fit_life("Surv(stop, event)", d),
    "fit_repairable": lambda d: sp.reliability.fit_repairable(
        "Surv(start, stop, event)", d, id="id"
    ),
    "diagnose": lambda d: sp.diagnostics.residual_process(
        sp.cox("Surv(stop, event) ~ x", d), by="g"
    ),
}


@pytest.mark.parametrize("model", MODELS)
def test_polars_and_arrow_give_the_pandas_answer(model):
    data = random_rows(0)
    data.loc[4, ["x", "g"]] = None
    expected = numbers(MODELS[model](data))
    for table in pl.from_pandas(data), pa.table(data):
        close(numbers(MODELS[model](table)), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("estimator", "model"),
    [(CoxEstimator, sp.cox), (AalenEstimator, sp.aalen), (AFTEstimator, sp.aft)],
)
def test_estimators_in_a_pipeline_and_cross_validation(estimator, model):
    pipeline = make_pipeline(StandardScaler(), estimator()).fit(X, Y)
    fit = model("Surv(time, status) ~ age + sex", lung)
    close(pipeline.score(X, Y), fit.concordance)
    close(pipeline[-1].result_.residuals(), fit.residuals(), atol=1e-9)
    structured = np.rec.fromarrays([lung["status"] == 1, lung["time"]], names="event,time")
    scores = [cross_val_score(pipeline, X, y, cv=3) for y in (Y, Y.to_numpy(), structured)]
    close(scores, [scores[0]] * 3)
    assert 0.55 < scores[0].mean() < 0.65


def test_grid_search_over_formulas():
    search = GridSearchCV(
        CoxEstimator(), {"formula": ["age", "sex + ph_ecog + strata(age > 60)"]}, cv=3
    ).fit(lung, Y)
    assert search.best_estimator_.result_.params.index.tolist() == ["sex", "ph_ecog"]
    close(search.score(lung, Y), search.best_estimator_.result_.concordance)


def test_importing_leaves_the_slow_libraries_alone():
    slow = (
        "matplotlib",
        "statsmodels",
        "scipy.stats",
        "scipy.optimize",
        "emcee",
        "dask",
        "sklearn",
        "narwhals",
    )
    code = f"import sys, survproc; print([name for name in {slow} if name in sys.modules])"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "[]\n"
    )
