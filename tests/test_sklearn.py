"""The estimators work inside scikit-learn."""

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import close

import survproc as sp
from survproc.sklearn import AalenEstimator, AFTEstimator, CoxEstimator

lung = sp.datasets.load("lung")
X, Y = lung[["age", "sex"]], lung[["time", "status"]]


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
