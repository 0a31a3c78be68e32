"""The input rules of docs/data.md."""

import datetime
import math

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from support import close, random_rows

import survproc as sp

FORMULA = "Surv(stop, event) ~ x + g"


@pytest.fixture
def data():
    return random_rows(0).set_axis([f"r{i}" for i in range(60)])


def changed(data, column, value, row="r7"):
    data = data.astype({column: object if isinstance(value, str) or value is None else float})
    data.loc[row, column] = value
    return data


def same_fit(data, other, formula=FORMULA, **options):
    close(sp.cox(formula, other, **options).to_frame(), sp.cox(FORMULA, data).to_frame())


@pytest.mark.parametrize(
    "dtype",
    [
        bool,
        float,
        "int8",
        "Int64",
        "boolean",
        "bool[pyarrow]",
        "int32[pyarrow]",
        object,
        "category",
    ],
)
def test_event_types(data, dtype):
    same_fit(data, data.astype({"event": dtype}))


@pytest.mark.parametrize(
    ("codes", "listed"), [([1, 2], "1, 2"), ([0, 9], "0, 9"), (["no", "yes"], "'yes'")]
)
def test_other_event_codes_are_listed_with_the_remedy(data, codes, listed):
    coded = data.assign(status=np.array(codes)[data["event"]], time=data["stop"])
    with pytest.raises(sp.DataError, match=r"Surv\(time, status == [29]\)") as error:
        sp.kaplan_meier("Surv(time, status) ~ 1", coded)
    assert listed in str(error.value)
    same_fit(data, coded, f"Surv(time, status == {codes[1]!r}) ~ x + g")


@pytest.mark.parametrize(
    "column", ["start", "stop", "event", "x", "g", "s", "z", "w", "id", "family"]
)
def test_one_row_mask_for_missing_values(data, column):
    formula = "Surv(start, stop, event == 1) ~ bs(x, df=4) + g + strata(s) + offset(z)"
    options = {"weights": "w", "id": "id", "cluster": "family"}
    fit = sp.cox(formula, changed(data, column, None), **options)
    close(fit.to_frame(), sp.cox(formula, data.drop("r7"), **options).to_frame())
    assert "1 row dropped for missing values" in str(fit.summary())
    assert fit.residuals().index.equals(data.index.drop("r7"))
    with pytest.raises(sp.DataError, match=f"{column} in row 'r7'"):
        sp.cox(formula, changed(data, column, None), missing="raise", **options)


@pytest.mark.parametrize("dtype", ["Float64", "float64[pyarrow]", object])
def test_missing_values_of_every_type(data, dtype):
    same_fit(data.drop("r7"), changed(data, "x", np.nan).astype({"x": dtype}))


@pytest.mark.parametrize("column", ["x", "g", "s"])
def test_missing_value_at_prediction_is_a_nan_row(data, column):
    fit = sp.cox(FORMULA + " + strata(s)", data)
    new = changed(data, column, None).iloc[6:9]
    for values in (
        fit.predict(new),
        fit.predict_survival(new, [3])[3.0],
        fit.predict_curves(new).at(3).set_index("curve")["estimate"],
        fit.predict_curves(new).restricted_mean(3).set_index("curve")["estimate"],
        fit.predict_curves(new).quantile(0.05).set_index("curve")["estimate"],
    ):
        assert values.isna().to_dict() == {"r6": False, "r7": True, "r8": False}
    assert fit.predict_survival(new.iloc[[1]], [1, 2]).isna().all(axis=None)
    assert fit.predict_curves(new.iloc[[1]]).at(2)["estimate"].isna().all()
    assert fit.predict_survival(new.iloc[:0], [1, 2]).shape == (0, 2)


@pytest.mark.parametrize(
    ("column", "value", "problem"),
    [
        ("stop", -1, "stop is negative"),
        ("stop", np.inf, "stop is infinite"),
        ("start", 1e3, "start is not before stop"),
        ("w", -1, "w is negative"),
        ("w", np.inf, "w is infinite"),
        ("x", -np.inf, "x is infinite"),
        ("z", np.inf, r"offset\(z\) is infinite"),
        ("x", "n/a", "x holds text, not numbers: 'n/a'"),
        ("x", "12,5", "x holds text, not numbers: '12,5'"),
        ("stop", "?", r"stop holds text, not numbers: '\?'"),
    ],
)
def test_bad_cell_is_named(data, column, value, problem):
    with pytest.raises(sp.DataError, match=f"{problem} in row 'r7'"):
        sp.cox(
            "Surv(start, stop, event) ~ x + offset(z)", changed(data, column, value), weights="w"
        )


def test_text_inside_an_expression_is_named_and_labels_can_be_declared(data):
    with pytest.raises(sp.DataError, match="'n/a' in row 'r7'"):
        sp.cox("Surv(stop, event) ~ exp(x)", changed(data, "x", "n/a"))
    labelled = data.assign(g=data["g"].map({"a": "1", "b": "2", "c": "3"}))
    with pytest.raises(sp.DataError, match=r"C\(g\)"):
        sp.cox(FORMULA, labelled)
    same_fit(data, labelled, "Surv(stop, event) ~ x + C(g)")


def test_a_transform_that_is_undefined_is_an_error_not_a_dropped_row(data):
    with pytest.raises(sp.DataError, match=r"log\(x\) is undefined in rows 'r1'"):
        sp.cox("Surv(stop, event) ~ log(x)", data)


def test_overlapping_episodes(data):
    data.loc["r7", "id"] = 6
    with pytest.raises(sp.DataError, match="id 6 overlap in rows 'r6', 'r7'"):
        sp.kaplan_meier("Surv(start, stop, event) ~ 1", data, id="id")
    assert sp.cox("Surv(start, stop, event) ~ x + strata(s)", data, id="id").nobs == 60


def test_time_zero(data):
    close(sp.kaplan_meier("Surv(t)", {"t": [0, 1]}).at(0)["estimate"], 0.5)
    same_fit(data, data.assign(stop=data["stop"] - data["stop"].min()))


def test_timedeltas_and_dates(data):
    entry = pd.Timestamp("2020-01-01")
    dated = data.assign(entry=entry, exit=entry + pd.to_timedelta(data["stop"], unit="D"))
    km = sp.kaplan_meier("Surv(exit - entry, event) ~ 1", dated)
    hours = sp.kaplan_meier("Surv(exit - entry, event) ~ 1", dated, time_unit="hours")
    assert "Time is in days" in str(km)
    assert "Time is in hours" in str(hours)
    expected = sp.kaplan_meier("Surv(stop, event) ~ 1", data).at(5)["estimate"]
    for point in km.at(5), hours.at(120), hours.at(datetime.timedelta(days=5)):
        close(point["estimate"], expected)
    for frame in dated, dated.assign(exit=dated["exit"].dt.date):
        with pytest.raises(sp.DataError, match=r"dates.*Surv\(exit - "):
            sp.cox("Surv(exit, event) ~ x", frame)
    with pytest.raises(sp.DataError, match="dates"):
        sp.cox("Surv(stop, event) ~ exit", dated)


@pytest.mark.parametrize(
    "index",
    [[0] * 60, np.arange(600, 0, -10), pd.MultiIndex.from_product([range(30), ["a", "b"]])],
    ids=["duplicate", "filtered", "multi"],
)
def test_any_index_is_restored(data, index):
    other = data.set_axis(index)
    fit = sp.cox(FORMULA, other, weights=pd.Series(np.ones(60)))
    close(fit.residuals(), sp.cox(FORMULA, data).residuals())
    for result in fit.residuals("dfbeta"), fit.predict(other), fit.predict_survival(other, [1]):
        assert result.index.equals(other.index)
    assert fit.predict_curves(other).at(1)["curve"].tolist() == other.index.tolist()


def test_levels_are_frozen_at_the_fit(data):
    spare = data.assign(g=pd.Categorical(data["g"], ["unused", "a", "b", "c"]))
    same_fit(data, spare)
    fit = sp.cox("Surv(stop, event) ~ cr(x, df=3, constraints='center') + g + strata(s)", spare)
    close(fit.predict(data.iloc[[2]]), fit.predict(data).iloc[2])
    with pytest.raises(sp.DataError, match="g has the unknown level 'q' in row 'r7'"):
        fit.predict(changed(data, "g", "q"))
    with pytest.raises(sp.DataError, match="stratum s=5 in row 'r7'"):
        fit.predict_survival(changed(data, "s", 5), [1])
    with pytest.raises(sp.DataError, match="no column 'g'"):
        fit.predict(data[["x"]])
    with pytest.warns(sp.ConvergenceWarning, match="outside the range"):
        sp.cox("Surv(stop, event) ~ bs(x, df=4)", data).predict({"x": [99]})


@pytest.mark.parametrize("term", ["constant", "label", "I(2 * x + 1)", "I(s / 10 + 0.1)"])
def test_constant_or_collinear_term(data, term):
    data = data.assign(constant=0.1, label="only")
    with pytest.warns(sp.ConvergenceWarning, match="constant, or collinear") as caught:
        fit = sp.cox(f"Surv(stop, event) ~ x + {term} + g + strata(s)", data, cluster="family")
    assert str(caught[0].message).startswith(term)
    assert caught[0].filename == __file__
    assert fit.converged
    assert fit.to_frame().loc[term].isna().all()
    rest = sp.cox(FORMULA + " + strata(s)", data, cluster="family")
    close(fit.to_frame().drop(term), rest.to_frame())
    close(fit.predict_curves(data).at(3)["se"], rest.predict_curves(data).at(3)["se"])
    close(fit.residuals("dfbetas").drop(columns=term), rest.residuals("dfbetas"))
    assert term in str(fit)


@pytest.mark.parametrize("term", ["I(dead == 0)", "I(-seen)", "I(seen < 3)"])
def test_separation_names_the_infinite_term(term):
    data = random_rows(0, tied=False)
    data = data.assign(dead=data["event"], seen=data["stop"])
    with pytest.warns(sp.ConvergenceWarning, match="infinite") as caught:
        fit = sp.cox(f"Surv(stop, event) ~ z + {term}", data)
    assert term in str(caught[0].message)
    assert term == "I(-seen)" or str(caught[0].message).startswith(term)
    assert not fit.converged
    assert "infinite" in str(fit)


def test_no_events_and_no_rows(data):
    quiet = data.assign(event=0)
    close(sp.kaplan_meier("Surv(stop, event) ~ 1", quiet).at([0, 5, 99])["estimate"], [1, 1, 1])
    for model in sp.cox, sp.logrank:
        with pytest.raises(sp.DataError, match="no events"):
            model("Surv(stop, event) ~ g", quiet)
    for empty in data.iloc[:0], data.assign(x=None):
        with pytest.raises(sp.DataError, match=r"[Nn]o rows"):
            sp.kaplan_meier(FORMULA, empty)


def test_zero_weight_is_a_dropped_row(data):
    same_fit(data.drop("r7"), data, weights=data.index != "r7")


def test_far_off_and_tiny_values(data):
    fit, new = sp.cox(FORMULA, data), {"x": np.array([0.5]), "g": "a"}
    for shift, unit in (20_000, 10), (0, 1e-9):
        moved = sp.cox(FORMULA, data.assign(x=shift + unit * data["x"], stop=data["stop"] + 1e9))
        close(moved.tvalues, fit.tvalues)
        moved_new = {**new, "x": shift + unit * new["x"]}
        close(moved.predict_survival(moved_new, 1e9 + 4), fit.predict_survival(new, 4))


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("Surv(stop, event) ~ famly", "Did you mean 'family'"),
        ("Surv(stopp, event) ~ x", "Did you mean 'stop'"),
        ("Surv(stop, event) ~ math", "no column 'math'"),
        ("Surv(stop, event) ~ ph.ecog", r'Q\("ph.ecog"\)'),
        ("Surv(stop, event) ~ log(body mass)", r'Q\("body mass"\)'),
        ("Surv(follow-up, event) ~ x", r'Q\("follow-up"\)'),
        ("Surv(stop, event) ~ factor(g)", r"C\(x\)"),
        ("Surv(stop, event) ~ x + cluster(g)", "cluster="),
        ("Surv(stop, event) ~ I(w^2)", r"\*\*"),
        ("Surv(stop, event) ~ x:strata(g)", "interaction"),
        ("Surv(stop, event) ~ .", "List them"),
        ("Surv(stop, event) ~ x +", "cannot be read"),
        ("Surv(stop, event) ~ C(g, Treatment('q'))", "'q'"),
        ("Surv(stop, event) ~ C(id):C(family)", "would expand to"),
        ("stop ~ x", r"Surv\(time, event\)"),
        ("Interval(start, stop) ~ x", "sp.aft"),
    ],
)
def test_faulty_formula_gets_advice(data, formula, advice):
    data = data.assign(**{"ph.ecog": 1, "body mass": 2, "follow-up": 3})
    with pytest.raises(sp.DataError, match=advice):
        sp.cox(formula, data)


@pytest.mark.parametrize(
    "right",
    [
        "x * g",
        "g + x:g + C(s, Sum)",
        "C(s):g + z",
        "bs(x, df=4) * C(s) + center(z):x",
        "I(x > 0) + C(w, Poly) + Q('z') + standardize(np.exp(center(x)))",
        "C(g, levels=['c', 'a', 'b']) + own(x)",
    ],
)
def test_design_equals_patsy(data, right):
    def own(values):
        return np.column_stack([np.sin(values), np.cos(values)])

    expected = patsy.dmatrix(right, data, return_type="dataframe").drop(columns="Intercept")
    for formula in right, right + " - 1":
        design = sp.counting_process(f"Surv(stop) ~ {formula}", data).to_frame().iloc[:, 4:]
        assert sorted(design) == sorted(expected)
        close(design[expected.columns], expected)


def test_names_of_the_caller(data):
    C, log, outside = data["stop"].to_numpy(), math.log, data["x"].to_numpy()  # noqa: F841
    fit = sp.cox("Surv(C, event) ~ log(exp(outside)) + C(g)", data)
    close(fit.params, sp.cox(FORMULA, data).params)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, lambda frame: frame.to_dict("list")])
def test_other_tables(data, convert):
    data = changed(data, "x", np.nan).reset_index(drop=True)
    data.loc[3, "g"] = None
    same_fit(data, convert(data))


def test_order_of_levels_survives_other_tables(data):
    ordered = data.assign(g=pd.Categorical(data["g"], ["c", "a", "b"]))
    enum = pl.from_pandas(data).with_columns(pl.col("g").cast(pl.Enum(["c", "a", "b"])))
    for table in enum, pa.table(ordered), pa.table(ordered).to_pandas(types_mapper=pd.ArrowDtype):
        same_fit(ordered, table)


def test_input_is_untouched_and_results_do_not_follow_it(data):
    original = data.copy()
    fit, km = (
        sp.cox(FORMULA, data, weights="w"),
        sp.kaplan_meier("Surv(stop, event)", data, weights="w"),
    )
    pd.testing.assert_frame_equal(data, original)
    data.loc[:, ["x", "stop", "event", "w"]] = 1
    params = fit.params
    params.iloc[0] = 9
    fresh = sp.cox(FORMULA, original, weights="w")
    close(fit.params, fresh.params)
    close(fit.residuals("dfbeta"), fresh.residuals("dfbeta"))
    close(km.at_risk(3), sp.counting_process("Surv(stop)", original, weights="w").at_risk(3))
    with pytest.raises(AttributeError):
        fit.llf = 0


@pytest.mark.parametrize(
    "options",
    [{"ties": "efon"}, {"alpha": 95}, {"missing": "omit"}, {"weights": [1, 2]}, {"id": "who"}],
)
def test_bad_option_is_named(data, options):
    ((name, value),) = options.items()
    with pytest.raises(sp.DataError, match=value if name == "id" else name):
        sp.cox(FORMULA, data, **options)


def test_a_bad_cell_is_named_even_if_its_row_is_dropped():
    data = {"t": [1, 2, 3, 4], "x": ["#DIV/0!", "1.5", "2.5", "0.5"], "z": [np.nan, 1, 0, 1]}
    with pytest.raises(sp.DataError, match="x holds text, not numbers: '#DIV/0!' in row 0"):
        sp.cox("Surv(t) ~ x + z", data)
