"""Rules that hold for any formula, tried on generated formulas and tables."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support import close

import survproc as sp

# A generated term may well be constant, or lose many rows.
pytestmark = pytest.mark.filterwarnings("ignore::survproc.ConvergenceWarning")


def combine(templates, *parts):
    return st.builds(lambda text, *p: text.format(*p), st.sampled_from(templates), *parts)


NUMBERS = st.recursive(
    st.sampled_from(["x", "z", "count", "single", "day.dt.hour", "(day - day.min()).dt.days"]),
    lambda inner: (
        combine(
            [
                "({0} - {0}.mean())",
                "({0} / ({0}.std() + 1))",
                "{0}.fillna({0}.median())",
                "{0}.clip(upper={0}.quantile(0.8))",
                "np.log1p(np.abs({0}))",
                "({0} - np.nanmin({0}))",
            ],
            inner,
        )
        | combine(["({} + {})", "({} * {})", "{}.fillna({})", "np.fmax({}, {})"], inner, inner)
    ),
    max_leaves=3,
)
CONDITIONS = st.recursive(
    combine(["({0} > {0}.median())", "({0} <= 1)", "{0}.isna()"], NUMBERS)
    | st.sampled_from(["(ward == 'east')", "(grade >= 'mid')", "(ward != 'west')"]),
    lambda inner: combine(["({} & {})", "({} | {})", "(~{} & {})"], inner, inner),
    max_leaves=3,
)
BINS = combine(["pd.cut({}, 2)", "pd.qcut({}, 3, duplicates='drop')"], NUMBERS)
TERMS = NUMBERS | CONDITIONS | BINS
SEEDS = st.integers(0, 10**6)


def table(seed):
    rng = np.random.default_rng(seed)
    n = 80

    def gaps(values):
        return pd.Series(values).mask(rng.random(n) < 0.1)

    hours = pd.to_timedelta(rng.integers(0, 500, n), "h")
    data = {
        "time": rng.integers(1, 40, n),
        "event": rng.random(n) < 0.7,
        "x": gaps(rng.normal(size=n)),
        "z": gaps(rng.integers(0, 6, n)),
        "count": rng.integers(0, 5, n),
        "single": rng.integers(1, 30, n) / 4,
        "day": pd.Timestamp("2020-03-20", tz="Europe/Oslo") + hours,
        "ward": gaps(rng.choice(["east", "west", "north"], n)),
        "grade": pd.Categorical.from_codes(rng.integers(0, 3, n), ["low", "mid", "high"], True),
    }
    return pd.DataFrame(data).set_axis(rng.permutation(n) + 100)


def fitted(term, data):
    return sp.cox(f"Surv(time, event) ~ I({term})", data)


def beforehand(term, data):
    """The column by pandas' own nullable types, which have the three-valued logic of R."""
    nullable = data.astype({"x": "Float64", "z": "Float64", "ward": "string[python]"})
    # NumPy's fmax skips only NaN, and not pandas' NA.
    term = term.replace("np.fmax", "fmax").replace("np.nanmin", "pd.Series.min")

    def fmax(a, b):
        return np.fmax(a.astype(float), b.astype(float)).astype("Float64")

    return data.assign(column=eval(term, {"np": np, "pd": pd, "fmax": fmax, **nullable}))


def varies(term, data):
    try:
        return beforehand(term, data)["column"].nunique() > 1
    except ValueError:
        return False


@settings(max_examples=30)
@given(TERMS, SEEDS)
def test_a_term_equals_the_column_computed_beforehand(term, seed):
    data = table(seed)
    assume(varies(term, data))
    computed = beforehand(term, data)
    close(fitted(term, data).predict(data), fitted("column", computed).predict(computed), atol=1e-8)


@settings(max_examples=15)
@given(TERMS | combine(["ns({}, 2)"], st.sampled_from(["x", "single"])), SEEDS, st.booleans())
def test_a_row_predicts_the_same_alone_among_others_and_after_saving(term, seed, rows):
    data = table(seed)
    assume(term.startswith("ns") or varies(term, data))
    fit = fitted(term, data)
    among_all = fit.predict(data)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit", rows=rows)
        loaded = sp.load(Path(folder) / "fit")
    incomplete = data[data.isna().any(axis=1)]
    for new in data.iloc[:1], incomplete.iloc[:1], data.nlargest(9, "x"), incomplete:
        close(fit.predict(new), among_all[new.index])
        close(loaded.predict(new), among_all[new.index])


@settings(max_examples=8)
@given(TERMS, SEEDS)
def test_all_containers_agree(term, seed):
    data = table(seed)
    assume(varies(term, data))
    fit = fitted(term, data)
    arrow = pa.Table.from_pandas(data, preserve_index=False)
    grades = pl.col("grade").cast(pl.String).cast(pl.Enum(["low", "mid", "high"]))
    for other in (
        data.convert_dtypes(),
        data.convert_dtypes(dtype_backend="pyarrow"),
        data.astype({"count": "uint8", "single": "float32", "ward": "category"}),
        dict(data.items()),
        arrow,
        pl.from_arrow(arrow).with_columns(grades),
    ):
        close(fitted(term, other).params, fit.params, rtol=1e-6)
        close(fit.predict(other), fit.predict(data), rtol=1e-6)
