"""What a term takes from whole columns is fixed at the fit, and new data get the fitted types."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, prepared

import survproc as sp

STATISTICS = [
    "I(age - age.mean())",
    "I((age - np.mean(age)) / np.std(age))",
    "I(age > age.median())",
    "I(age > np.percentile(age, 75))",
    "I(age > age.quantile([0.25, 0.75]).iloc[0])",
    "I(age / max(age))",
    "I(age - sum(age) / len(age))",
    "pd.factorize(ward)[0]",
    "I(age - age[sex == 1].mean())",
    "age.clip(upper=age.quantile(0.9))",
    "wt_loss.fillna(wt_loss.median())",
    "np.digitize(age, np.quantile(age, [0.3, 0.6]))",
    "pd.cut(age, 3)",
    "pd.cut(age, 3, labels=['young', 'middle', 'old'])",
    "pd.qcut(age, 4)",
    "pd.qcut(age, 4, labels=False)",
    "C(pd.qcut(age, [0, 0.2, 1]))",
    "stats.zscore(age)",
    "I((day - day.min()).dt.days)",
    "I(ward == ward.mode()[0])",
    "ward.map(ward.value_counts())",
    "ward.astype('category').cat.codes",
    "bs(age - age.mean(), df=4)",
]


@pytest.fixture(scope="module")
def lung():
    data = prepared("lung")
    return data.assign(
        day=pd.Timestamp("2001-03-04", tz="Asia/Tokyo") + pd.to_timedelta(data["age"] * 29, "h"),
        ward=np.array(["east", "west", "north", "east"])[data["time"] % 4],
        grade=pd.Categorical.from_codes(data["third"], ["low", "mid", "high"], ordered=True),
    )


def copies(fit, folder):
    fit.save(folder / "whole")
    fit.save(folder / "bare", rows=False)
    return fit, sp.load(folder / "whole"), sp.load(folder / "bare"), pickle.loads(pickle.dumps(fit))


@pytest.mark.parametrize("term", STATISTICS)
def test_a_statistic_is_that_of_the_fitted_table(lung, term, tmp_path):
    fit = sp.cox(f"Surv(time, status) ~ {term} + meal_cal", lung)
    if not term.startswith("bs"):
        names = {"I": lambda x: x, "C": lambda x: x, "np": np, "pd": pd, "stats": stats}
        computed = lung.assign(column=eval(term, names | dict(lung.items())))
        close(fit.params, sp.cox("Surv(time, status) ~ column + meal_cal", computed).params)
    among_all = fit.predict(lung)
    oldest = lung.nlargest(5, "age")
    for copy in copies(fit, tmp_path):
        close(copy.predict(oldest), among_all[oldest.index])
        close(copy.predict(lung.iloc[[3]]), among_all.iloc[[3]])


@pytest.mark.parametrize(
    ("model", "right", "options"),
    [
        (sp.cox, "sex + strata(age > age.median())", {}),
        (sp.cox, "sex + strata(pd.qcut(age, 3))", {}),
        (sp.cox, "sex + offset((age - age.mean()) / 50)", {}),
        (sp.aalen, "I(age - age.mean())", {}),
        (sp.aft, "sex", {"scale": "~ I(age - age.mean())"}),
        (sp.rank_aft, "I(age > age.median())", {}),
    ],
)
def test_statistics_are_frozen_wherever_they_stand(lung, model, right, options):
    fit = model(f"Surv(time, status) ~ {right}", lung, **options)
    old = lung[lung["age"] > 72]
    close(fit.predict_survival(old, [200]), fit.predict_survival(lung, [200]).loc[old.index])


def test_the_outer_bins_take_values_beyond_the_data(lung):
    fit = sp.cox("Surv(time, status) ~ pd.qcut(age, 3)", lung)
    close(fit.predict({"age": [18, 99]}), fit.predict({"age": [40, 80]}))


def scaled(x):
    return (x - x.min()) / np.ptp(x)


@pytest.mark.parametrize(
    "term",
    [
        "scaled(age)",
        "age.rank()",
        "age.groupby(ward).transform('mean')",
        "wt_loss.ffill()",
        "age.interpolate()",
        "wt_loss.fillna(wt_loss.groupby(ward).transform('median'))",
    ],
)
def test_a_term_that_needs_other_rows_says_so_and_serves_only_its_table(lung, term):
    with pytest.warns(sp.ConvergenceWarning, match="depends on other rows"):
        fit = sp.cox(f"Surv(time, status) ~ {term} + meal_cal", lung)
    computed = lung.assign(column=eval(term, {"scaled": scaled, **lung}))
    expected = sp.cox("Surv(time, status) ~ column + meal_cal", computed)
    for copy in fit, pickle.loads(pickle.dumps(fit)):
        close(copy.predict(lung), expected.predict(computed))
        close(copy.residuals(), expected.residuals())
        with pytest.raises(sp.DataError, match="no value for new data"):
            copy.predict(lung.head(20))


@pytest.mark.parametrize("term", [*STATISTICS[:3], "pd.qcut(age, 2)", "scaled(age)", "ns(age, 3)"])
def test_partitions_refuse_a_statistic_even_if_each_has_the_same(lung, term):
    twice = dd.from_pandas(pd.concat([lung, lung], ignore_index=True), npartitions=2)
    with pytest.raises(sp.DataError, match="depends on other rows"):
        sp.cox(f"Surv(time, status) ~ {term}", twice)


def test_partitions_take_a_spline_with_given_knots(lung):
    for term in "ns(age, knots=[55, 65], boundary_knots=[40, 80])", "rcs(age, [50, 60, 70])":
        fit = sp.cox(f"Surv(time, status) ~ {term}", dd.from_pandas(lung, npartitions=3))
        close(fit.params, sp.cox(f"Surv(time, status) ~ {term}", lung).params, rtol=1e-7)


@pytest.mark.parametrize("change", ["noise", "permutation", "one value"])
def test_a_table_that_changes_between_passes_is_an_error(lung, change):
    rng = np.random.default_rng(0)
    table = dd.from_pandas(lung[["time", "status", "age"]], npartitions=2)
    changes = {
        "noise": lambda age: age + rng.normal(size=len(age)),
        "permutation": rng.permutation,
        "one value": lambda age: age + rng.random() * (np.arange(len(age)) == 0),
    }
    noisy = table.map_partitions(lambda d: d.assign(age=changes[change](d["age"])))
    with pytest.raises(sp.DataError, match="other rows on a later pass"):
        sp.cox("Surv(time, status) ~ age", noisy)


def test_new_data_are_brought_to_the_fitted_types(lung, tmp_path):
    fit = sp.cox("Surv(time, status) ~ I(sex == 2) + I(grade >= 'mid') + day.dt.hour", lung)
    rows = lung.iloc[:15]
    retyped = rows.astype({"sex": str, "grade": str}).assign(day=rows["day"].dt.tz_convert("UTC"))
    for copy in copies(fit, tmp_path):
        close(copy.predict(retyped), fit.predict(rows))
        with pytest.raises(sp.DataError, match="sex held numbers in the fit, but has 'female'"):
            copy.predict(rows.assign(sex="female"))
        with pytest.raises(sp.DataError, match="unknown level 'top'"):
            copy.predict(rows.assign(grade="top"))
        with pytest.raises(sp.DataError, match="time zone Asia/Tokyo"):
            copy.predict(rows.assign(day=rows["day"].dt.tz_localize(None)))


def test_a_statistic_is_frozen_in_a_file_that_did_not_hold_it(lung, tmp_path, monkeypatch):
    formula = "Surv(time, status) ~ I(age > age.median()) + strata(pd.cut(age, 2))"
    with monkeypatch.context() as patch:
        # As the release that wrote format 1 read a formula.
        patch.setattr("survproc.data.reading.Request.frozen", lambda request, table: request)
        sp.cox(formula, lung).save(tmp_path / "fit")
    old = lung[lung["age"] > 70]
    expected = sp.cox(formula, lung).predict_survival(old, [200])
    close(sp.load(tmp_path / "fit", trusted=True).predict_survival(old, [200]), expected)


@pytest.mark.parametrize(
    "term",
    ["ward.str[0]", "ward.map(str.upper)", "age.map(lambda a: 'old' if a > 70 else 'young')"],
)
def test_unknown_code_that_gives_labels_row_by_row_is_taken(lung, term):
    fit = sp.cox(f"Surv(time, status) ~ {term}", lung)
    computed = lung.assign(column=eval(term, dict(lung.items())))
    expected = sp.cox("Surv(time, status) ~ column", computed)
    close(fit.predict(lung.head(2)), expected.predict(computed.head(2)))


def test_a_sum_of_conditions_counts_them(lung, tmp_path):
    formula = "Surv(time, status) ~ I((age > 70) + (sex == 1) + (wt_loss > 9) - (ward == 'east'))"
    score = (
        (lung["age"] > 70).astype(int)
        + (lung["sex"] == 1)
        + (lung["wt_loss"] > 9)
        - (lung["ward"] == "east")
    )
    computed = lung.assign(score=score.where(lung["wt_loss"].notna()))
    expected = sp.cox("Surv(time, status) ~ score", computed).predict(computed)
    for fit in *copies(sp.cox(formula, lung), tmp_path), sp.cox(formula, dd.from_pandas(lung, 2)):
        close(fit.predict(lung), expected)


def test_a_listed_edge_is_open_if_it_is_computed_to_take_in_the_data(lung, tmp_path):
    fit = sp.cox("Surv(time, status) ~ pd.cut(age, [0, 60, age.max()], labels=False)", lung)
    close(fit.params, sp.cox("Surv(time, status) ~ I(age > 60)", lung).params)
    for copy in copies(fit, tmp_path):
        close(copy.predict({"age": [5, 100]}), fit.predict({"age": [50, 70]}))
        with pytest.raises(sp.DataError, match="undefined"):
            copy.predict({"age": [-1]})
    term = "pd.cut(age, age.quantile([0, 0.5, 1]), include_lowest=True)"
    fit = sp.cox(f"Surv(time, status) ~ {term}", lung)
    close(fit.predict({"age": [5, 100]}), fit.predict({"age": [50, 70]}))
    with pytest.raises(sp.DataError, match="undefined"):
        sp.cox("Surv(time, status) ~ pd.cut(age, [0, 60, age.quantile(0.9)])", lung)


@pytest.mark.parametrize(("fitted", "new"), [(int, float), (float, int), ("category", float)])
def test_a_number_gives_the_text_that_it_gave_in_the_fit(lung, fitted, new, tmp_path):
    fit = sp.cox("Surv(time, status) ~ C(third.astype(str))", lung.astype({"third": fitted}))
    expected = sp.cox("Surv(time, status) ~ C(third)", lung).predict(lung)
    for copy in copies(fit, tmp_path):
        close(copy.predict(lung.astype({"third": new})), expected)
        with pytest.raises(sp.DataError, match=r"unknown level '1\.5'"):
            copy.predict({"third": [1.5]})
