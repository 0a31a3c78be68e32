"""Which rows are dropped, and when that is warned of."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import close, prepared

import survproc as sp
from survproc.data.expressions import Expression
from survproc.data.missing import unknown_rows
from survproc.data.tables import Table

NA = np.nan
# Every pair of false, true and unknown.
PAIRS = pd.DataFrame({"a": [0, 0, 0, 2, 2, 2, NA, NA, NA], "b": [0, 2, NA] * 3})
PAIRS["label"] = PAIRS["a"].map({0: "no", 2: "yes"})


def halved(x):
    assert x.notna().all()
    return x / 2


def values_of(source, data):
    """A term's values as text, with ? where it is unknown."""
    table = Table(data)
    term = Expression.bind(source, table, {"np": np, "pd": pd, "halved": halved})
    known = ~unknown_rows(term, table)
    values = np.full(len(table), "?", dtype=object)
    values[known] = [str(int(value)) for value in term.series(table.keep(known))]
    return "".join(values)


@pytest.mark.parametrize(
    "convert", [lambda d: d, pd.DataFrame.convert_dtypes], ids=["numpy", "nullable"]
)
@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("a > 1", "000111???"),
        ("a != 2", "111000???"),
        ("~(a > 1)", "111000???"),
        ("label == 'yes'", "000111???"),
        ("(a > 1) & (b > 1)", "00001?0??"),
        ("(a > 1) | (b > 1)", "01?111?1?"),
        ("~((a > 1) | (b > 1))", "10?000?0?"),
        ("np.logical_and(a > 1, b > 1)", "00001?0??"),
        ("(a > 1) * (b > 1)", "00?01????"),
        ("a.fillna(1)", "000222111"),
        ("a.fillna(b)", "00022202?"),
        ("a.combine_first(b)", "00022202?"),
        ("a.fillna(1) + b", "02?24?13?"),
        ("a.isna()", "000000111"),
        ("pd.notna(a) & (b > 1)", "01?01?000"),
        ("a.isna() | (a > 1)", "000111111"),
        ("label.fillna('no') == 'yes'", "000111000"),
        ("np.where(a > 1, b, 1)", "11102????"),
        ("np.where(a.isna(), b, a)", "00022202?"),
        ("a.where(a.notna(), 1)", "000222111"),
        ("np.fmin(a, b)", "00002202?"),
        ("np.minimum(a, b)", "00?02????"),
        ("label.isin(['yes'])", "000111???"),
        ("label.str.contains('y')", "000111???"),
        ("label.str.contains('y', na=False)", "000111000"),
        ("a.fillna(a.groupby(b).transform('max'))", "00022222?"),
        ("halved(a)", "000111???"),
        ("halved(a.fillna(4))", "000111222"),
        ("halved(a).fillna(4)", "000111???"),
    ],
)
def test_three_valued_logic(source, expected, convert):
    assert values_of(source, convert(PAIRS)) == expected


@pytest.fixture
def registry():
    """Lung, with the day of death blank for those who lived."""
    lung = prepared("lung")
    return lung.assign(
        died=lung["time"].where(lung["status"] == 1), seen=lung["time"].where(lung["status"] == 0)
    )


@pytest.mark.parametrize("model", [sp.cox, sp.aft, sp.aalen, sp.rank_aft])
def test_a_filled_time_keeps_the_censored_rows(registry, model):
    fit = model("Surv(died.fillna(seen), died.notna()) ~ age + wt_loss.fillna(0)", registry)
    filled = registry.fillna({"wt_loss": 0})
    close(fit.to_frame(), model("Surv(time, status) ~ age + wt_loss", filled).to_frame())
    assert "dropped" not in str(fit)


def test_partitions_drop_the_same_rows(registry):
    formula = "Surv(died.fillna(seen), died.notna()) ~ I((wt_loss > 5) | (meal_cal < 800))"
    fit = sp.cox(formula, dd.from_pandas(registry, npartitions=3))
    close(fit.params, sp.cox(formula, registry).params)


def test_a_missing_value_that_the_term_fills_is_predicted(registry):
    fit = sp.cox("Surv(time, status) ~ age + wt_loss.fillna(0)", registry)
    risk = fit.predict({"age": [60, 60, NA], "wt_loss": [0, NA, 0]})
    assert risk[0] == risk[1]
    assert np.isnan(risk[2])


@pytest.mark.parametrize("partitioned", [False, True])
def test_losing_every_censored_row_is_warned_of(registry, partitioned):
    data = dd.from_pandas(registry, npartitions=2) if partitioned else registry
    with pytest.warns(sp.ConvergenceWarning, match=r"died in 63.*every row left is an event"):
        fit = sp.kaplan_meier("Surv(died, status) ~ 1", data)
    assert "every row left" in str(fit)


def test_losing_a_large_share_is_warned_of_and_the_note_is_saved(registry, tmp_path):
    sparse = registry.assign(marker=registry["age"].where(registry["half"] == 1))
    with pytest.warns(sp.ConvergenceWarning, match="114 of 228 rows.*marker in 114"):
        fit = sp.cox("Surv(time, status) ~ marker", sparse)
    for rows in True, False:
        fit.save(tmp_path / "fit", rows=rows)
        assert str(sp.load(tmp_path / "fit")) == str(fit)


def test_a_categorical_is_filled_with_a_new_label(registry):
    data = registry.assign(kind=registry["wt_loss"].gt(5).map({True: "z", False: "a"}))
    data["kind"] = data["kind"].where(data["wt_loss"].notna())
    formula = "Surv(time, status) ~ kind.fillna('zz')"
    fit = sp.cox(formula, data.astype({"kind": "category"}))
    close(fit.predict(data), sp.cox(formula, data).predict(data))
    assert fit.nobs == 228


def zero_for_missing(x):
    return x.fillna(0)


@pytest.mark.parametrize(
    "term", ["zero_for_missing(wt_loss)", "wt_loss.map(lambda v: 1 * pd.isna(v) or v)"]
)
def test_own_code_that_expects_missing_values_is_told_that_it_got_none(registry, term):
    with pytest.warns(sp.ConvergenceWarning, match="rows that lack wt_loss were dropped"):
        assert sp.cox(f"Surv(time, status) ~ {term}", registry).nobs == 214


def test_a_filled_column_has_a_term_effect(registry):
    effect = sp.cox("Surv(time, status) ~ ns(wt_loss.fillna(0), 2)", registry).term_effect(
        "wt_loss", reference=0
    )
    filled = sp.cox("Surv(time, status) ~ ns(wt_loss, 2)", registry.fillna({"wt_loss": 0}))
    close(effect.to_frame(), filled.term_effect("wt_loss", reference=0).to_frame())
