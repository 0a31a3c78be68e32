"""A term keeps the values that it takes from the caller's objects, and not the objects."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest

import survproc as sp
from survproc.data.expressions import Expression
from survproc.data.functions import Categories
from survproc.data.tables import Table

DF = pd.DataFrame(
    {"age": [50.0, 60.0, 70.0, 90.0], "dose": [4, 3, 2, 1], "secret": ["p", "q", "r", "s"]}
)


class Scaler:
    def transform(self, x):
        return x / 10


CALLER = {
    "df": DF,
    "polar": pl.from_pandas(DF),
    "cfg": {"limit": 65, "reference": 2, "halve": lambda x: x / 2, "doses": {1: "low", 2: "high"}},
    "settings": SimpleNamespace(knots=[65.0], scaler=Scaler()),
    "scaler": Scaler(),
    "history": pd.Series([1.0, 2.0, 6.0]),
    "noise": np.array([1.0, 2.0, 3.0, 6.0]),
}


def bound(source, table=None):
    return Expression.bind(source, Table(DF) if table is None else table, CALLER)


@pytest.mark.parametrize(
    ("source", "code", "value"),
    [
        ("I(age - df.age.mean())", "I(_column0 - _value0)", 67.5),
        ("I(age - polar['age'].mean())", "I(_column0 - _value0)", 67.5),
        ("I(age > 2 * cfg['limit'] - 70)", "I(_column0 > _value0)", 60),
        ("I(age / len(df))", "I(_column0 / _value0)", 4),
        ("I(age - np.mean(history))", "I(_column0 - _value0)", 3),
        ("I(age - max(row.age for row in df.itertuples()))", "I(_column0 - _value0)", 90),
        ("I(age - center(df.age).max())", "I(_column0 - _value0)", 22.5),
        ("bs(age, knots=settings.knots)", "_stateful(0, bs)(_column0, knots=_value0)", [65]),
        ("C(dose, Treatment(cfg['reference']))", "C(_column0, Treatment(_value0))", 2),
        ("dose.isin(cfg['doses'].keys())", "_column0.isin(_value0)", [1, 2]),
        ("age.map(lambda v: v > cfg['limit'])", "_column0.map(lambda v: v > _value0)", 65),
    ],
)
def test_only_the_value_is_kept(source, code, value):
    term = bound(source)
    assert term.code == code
    assert term.scope == {"_value0": value}
    assert pickle.loads(pickle.dumps(term)) == term


@pytest.mark.parametrize(
    "source",
    [
        "scaler.transform(age)",
        "settings.scaler.transform(age)",
        "cfg['halve'](age)",
        "age.map(cfg['halve'])",
        "I([cfg['limit' + v[:0]] for v in secret])",
        "I(age if True else cfg['absent'])",
    ],
)
def test_what_is_called_or_varies_stays_as_it_is(source):
    term = bound(source)
    assert "_value" not in term.code
    expected = eval(source, {**CALLER, **DF, "I": patsy.builtins.I})
    assert term.evaluate(Table(DF)).tolist() == list(expected)


@pytest.mark.parametrize(
    ("source", "column", "expected"),
    [
        ("df.dose", "df.dose", [3, 1]),
        ('I(age * df["dose"])', 'df["dose"]', [180, 90]),
        ("I(age * df.dose - df.dose)", "df.dose", [177, 89]),
        ("np.where(age > 70, polar['dose'], 0)", "polar['dose']", [0, 1]),
        ("df.dose.where(age > 70, 0)", "df.dose", [0, 1]),
        ("C(df.dose)", "df.dose", [3, 1]),
        ("center(df.dose)", "df.dose", [1, -1]),
    ],
)
def test_a_value_for_each_row_becomes_a_column(source, column, expected):
    table = Table(DF)
    bound(source, table)
    term = bound(source, table)
    assert column in term.columns
    assert term.scope == {}
    value = term.evaluate(table.take(np.array([1, 3])))
    assert (value.data if isinstance(value, Categories) else value).tolist() == expected


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("np.searchsorted(np.sort(df.age), age)", 2),
        ("np.interp(age, df.age, df.dose)", 2.5),
        ("age.isin(df.age + 5)", True),
    ],
)
def test_a_reference_as_long_as_the_table_is_still_consulted_whole(source, expected):
    term = bound(source)
    assert term.columns == ("age",)
    assert "df" not in term.scope
    assert term.evaluate(Table({"age": [65.0]})).tolist() == [expected]


def test_a_bare_array_is_summarised_over_the_rows_in_use():
    table = Table(DF)
    term = bound("I(age - noise.mean())", table)
    assert term.evaluate(table.take(np.array([1, 3]))).tolist() == [56, 86]


def test_a_series_in_another_order_is_aligned_by_its_labels():
    table = Table(DF)
    term = Expression.bind("I(age + other.dose)", table, {"other": DF[::-1]})
    assert term.evaluate(table).tolist() == [54, 63, 72, 91]


def test_later_changes_to_the_callers_object_do_not_reach_the_term():
    options = {"doses": [1, 2]}
    term = Expression.bind("dose.isin(options['doses'])", Table(DF), {"options": options})
    options["doses"].append(4)
    assert term.evaluate(Table(DF)).tolist() == [False, False, True, True]


def test_a_mistake_is_reported_with_its_term():
    with pytest.raises(sp.DataError, match=r"df.weight.* could not be evaluated.*weight"):
        bound("I(age - df.weight.mean())").evaluate(Table(DF))


def test_a_fit_is_that_of_the_value_written_out():
    lung = sp.datasets.load("lung")
    fit = sp.cox("Surv(lung.time, lung.status) ~ I(age > lung.age.median())", lung)
    written = sp.cox(f"Surv(time, status) ~ I(age > {lung.age.median()})", lung)
    assert fit.predict({"age": [50, 70]}).tolist() == written.predict({"age": [50, 70]}).tolist()


def test_a_column_of_any_name():
    term = Expression.of_column("ph.ecog")
    assert term.is_column
    assert term.evaluate(Table({"ph.ecog": [2]})).tolist() == [2]
    assert not bound("log(age)").is_column
