"""The estimators work inside scikit-learn."""

import pickle

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from sklearn.base import clone
from sklearn.feature_selection import RFE
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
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


ESTIMATORS = pytest.mark.parametrize("estimator", [CoxEstimator, AalenEstimator, AFTEstimator])
WEIGHTS = 1 + lung["age"] % 3


@ESTIMATORS
def test_features_go_by_name_or_else_by_position(estimator):
    model = estimator().fit(X, Y)
    risk = model.predict(X)
    close(model.predict(lung.iloc[:, ::-1]), risk)
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        close(model.predict(X.to_numpy()), risk)

    model.fit(X.to_numpy(), Y)
    assert not hasattr(model, "feature_names_in_")
    with pytest.warns(UserWarning, match="fitted without feature names"):
        close(model.predict(X), risk)
    for wrong in np.ones((228, 3)), np.ones((228, 1)), pd.DataFrame(np.ones((228, 3))):
        for use in (
            model.predict,
            lambda x: model.score(x, Y),
            lambda x: model.predict_survival(x, 9),
        ):
            with pytest.raises(sp.DataError, match="expecting 2 features"):
                use(wrong)


@ESTIMATORS
def test_coefficients_are_the_slopes_of_the_prediction(estimator):
    assert not hasattr(estimator(), "coef_")
    model = estimator().fit(X, Y)
    sign = -1 if estimator is AFTEstimator else 1
    close(np.diff(model.predict(X)), sign * np.diff(X.to_numpy() @ model.coef_), atol=1e-12)
    assert RFE(estimator(), n_features_to_select=1).fit(X, Y).support_.tolist() == [False, True]


@pytest.mark.parametrize("kind", [bool, int, float, "boolean", "category"])
def test_the_event_may_come_first_or_last(kind):
    right = CoxEstimator().fit(X, Y).coef_
    y = Y.astype({"status": kind}).assign(start=0)
    for order in ["status", "time"], ["status", "start", "time"], ["start", "time", "status"]:
        close(CoxEstimator().fit(X, y[order]).coef_, right)
        close(CoxEstimator().fit(X, y[order].to_records(index=False)).coef_, right)
    with pytest.raises(sp.DataError, match="y needs"):
        CoxEstimator().fit(X, Y + np.array([0, 1]))


@pytest.mark.parametrize("name", ["class", "None", "a-b", 'say "x"', "_time", "dose_µg", "C"])
def test_any_column_name_is_a_feature(name):
    renamed = X.rename(columns={"sex": name})
    close(CoxEstimator().fit(renamed, Y).predict(renamed), CoxEstimator().fit(X, Y).predict(X))


def test_labelled_outcomes_and_weights_are_aligned_or_refused():
    right = CoxEstimator().fit(X, Y, WEIGHTS)
    x = X.sort_values("age")
    y = Y.sort_values("time")
    weights = WEIGHTS.sort_values()
    close(CoxEstimator().fit(x, y, weights).coef_, right.coef_)
    close(CoxEstimator().fit(X.loc[y.index].to_numpy(), y, weights).coef_, right.coef_)
    close(right.score(x, y, weights), right.score(X, Y, WEIGHTS))
    for arguments in (X, y), (x, Y), (X, Y, weights), (x[:150], y[:150]):
        with pytest.raises(sp.DataError, match="another order"):
            CoxEstimator().fit(*arguments)


def test_rows_that_were_only_renumbered_go_by_position():
    kept = lung.dropna()
    x = kept[["age", "sex"]]
    y = kept[["time", "status"]]
    renumbered = cross_val_score(CoxEstimator(), x.reset_index(drop=True), y, cv=3)
    close(renumbered, cross_val_score(CoxEstimator(), x, y, cv=3))


@ESTIMATORS
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_estimator_cloneable,
        estimator_checks.check_no_attributes_set_in_init,
        estimator_checks.check_parameters_default_constructible,
        estimator_checks.check_get_params_invariance,
        estimator_checks.check_estimators_unfitted,
        estimator_checks.check_requires_y_none,
    ],
)
def test_those_checks_of_scikit_learn_that_need_no_outcome(estimator, check):
    check(estimator.__name__, estimator())


@pytest.mark.parametrize(
    "estimator", [CoxEstimator(ties="breslow"), AalenEstimator(), AFTEstimator()], ids=repr
)
def test_a_whole_weight_repeats_its_row(estimator):
    weights = WEIGHTS - 1
    repeated = X.index.repeat(weights)
    weighted = clone(estimator).fit(X, Y, weights)
    plain = clone(estimator).fit(X.loc[repeated], Y.loc[repeated])
    close(weighted.predict(X), plain.predict(X))
    close(weighted.predict_survival(X, [100, 365]), plain.predict_survival(X, [100, 365]))
    close(weighted.score(X, Y, weights), plain.score(X.loc[repeated], Y.loc[repeated]))


@pytest.mark.parametrize("container", ["dense", "sparse"])
def test_scikit_learns_own_check_of_weights_holds_for_breslow_ties(monkeypatch, container):
    # The check has a target of one column, and more features than rows. Here it gets events, and
    # few enough features for the likelihood to have a maximum.
    monkeypatch.setattr(
        estimator_checks,
        "_enforce_estimator_tags_y",
        lambda _, y: np.column_stack([y + 1, np.ones(len(y))]),
    )
    check = getattr(estimator_checks, f"check_sample_weight_equivalence_on_{container}_data")
    check("CoxEstimator", CoxEstimator("x0 + x1", ties="breslow"))
    with pytest.raises(AssertionError, match="not equivalent"):
        check("CoxEstimator", CoxEstimator("x0 + x1"))


def test_efron_ties_take_a_weighted_event_as_one_step():
    # Without ties there is one step at each time, as in Breslow's rule. Repeated rows would be ties.
    y = Y.assign(time=Y["time"] + np.linspace(0, 0.5, len(Y)))
    close(*(CoxEstimator(ties=ties).fit(X, y, WEIGHTS).coef_ for ties in ("efron", "breslow")))


def test_a_weight_of_zero_leaves_the_row_out_under_efron_ties():
    kept = WEIGHTS > 1
    close(CoxEstimator().fit(X, Y, 1 * kept).coef_, CoxEstimator().fit(X[kept], Y[kept]).coef_)


def made_elsewhere():
    def decades(age):
        return age / 10

    limit = 65  # noqa: F841
    return make_pipeline(CoxEstimator("decades(age) + np.log(sex) + strata(age > limit)"))


def test_a_formula_keeps_the_names_around_it():
    right = sp.cox("Surv(time, status) ~ I(age / 10) + log(sex) + strata(age > 65)", lung)
    pipeline = clone(clone(made_elsewhere())).fit(X, Y)
    close(pipeline[-1].coef_, right.params)
    close(pipeline.score(X, Y), right.concordance)


def test_a_search_takes_the_callers_functions_to_its_workers():
    def decades(age):
        return age / 10

    grid = {"coxestimator__formula": ["decades(age)", "decades(age) + sex"]}
    search = GridSearchCV(make_pipeline(CoxEstimator()), grid, cv=2, n_jobs=2, error_score="raise")
    # Like a process, another thread has no frame of the caller's.
    with parallel_config(backend="threading"):
        search.fit(X, Y)
    close(search.best_estimator_[-1].coef_, CoxEstimator().fit(X, Y).coef_ * [10, 1])


def test_a_pickle_holds_no_variable_that_only_shares_a_columns_name():
    age = "a secret"
    model = CoxEstimator("np.log(age)").fit(X, Y)
    assert age.encode() not in pickle.dumps(model)
    close(clone(pickle.loads(pickle.dumps(model))).fit(X, Y).coef_, model.coef_)


def test_a_score_uses_the_strata_of_the_fit():
    frozen = CoxEstimator("sex + strata(age > age.median())").fit(X, Y)
    literal = CoxEstimator("sex + strata(age > 63)").fit(X, Y)
    old = X["age"] > 60
    close(frozen.score(X[old], Y[old]), literal.score(X[old], Y[old]))
