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

# pandas 2.2 says this of its own clip, when whole numbers have fractional bounds.
pytestmark = pytest.mark.filterwarnings("ignore:Downcasting behavior:FutureWarning")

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
        ("np.any([a > 1, b > 1], axis=0)", "01?111?1?"),
        ("np.all([a, b], 0)", "00001?0??"),
        ("np.logical_or.reduce([a > 1, b > 1])", "01?111?1?"),
        ("np.column_stack([a > 1, b > 1]).all(axis=1)", "00001?0??"),
        ("np.column_stack([a > 1, b > 1]).sum(axis=1)", "01?12????"),
        ("a.clip(upper=b)", "000022???"),
        ("np.clip(a, b, None)", "020222???"),
        ("label.isin(['yes', None])", "000111111"),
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


def assert_predicts_alike(fit, data, expected, folder, alone):
    fit.save(folder / "fit", rows=False)
    for copy in fit, sp.load(folder / "fit"):
        close(copy.predict(data), expected)
        for row in alone:
            close(copy.predict(data.loc[[row]]), expected[[row]])


@pytest.mark.parametrize(
    ("term", "written_out"),
    [
        ("I((center(x) > 0) | (age > 60))", "I((x > x.mean()) | (age > 60))"),
        ("I((center(x) > 0) & (age > 60))", "I((x > x.mean()) & (age > 60))"),
        ("I((center(age) > 0.5) | (x > 9))", "I((age > age.mean() + 0.5) | (x > 9))"),
        ("np.where(sex == 1, center(x), 0)", "np.where(sex == 1, x - x.mean(), 0)"),
        ("standardize(x).fillna(0)", "I((x - x.mean()).fillna(0) / x.std(ddof=0))"),
        ("I(center(1 * (x > 9)) * x.notna())", "I((x > 9) - (x.dropna() > 9).mean())"),
        ("np.any([x > 9, age > 60], axis=0)", "I((x > 9) | (age > 60))"),
        ("age.clip(upper=x + 60)", "np.fmin(age, x + 60)"),
    ],
)
def test_a_term_that_keeps_incomplete_rows(registry, term, written_out, tmp_path):
    data = registry.assign(x=registry["wt_loss"].mask(registry["age"] % 7 == 0))
    fit = sp.cox(f"Surv(time, status) ~ {term}", data)
    expected = sp.cox(f"Surv(time, status) ~ {written_out}", data)
    assert fit.nobs == expected.nobs
    close(fit.params, expected.params)
    assert_predicts_alike(fit, data, expected.predict(data), tmp_path, data.index[:3])


@pytest.mark.parametrize("basis", ["bs({}, df=4)", "ns({}, 3)", "cr({}, 3, constraints='center')"])
def test_a_filled_spline_is_that_of_the_known_values(registry, basis):
    term = basis.format("wt_loss")
    fit = sp.cox(f"Surv(time, status) ~ np.nan_to_num({term})", registry)
    known = registry["wt_loss"].notna()
    columns = np.zeros((len(registry), len(fit.params)))
    columns[known] = Expression.bind(term, Table(registry), {}).evaluate(Table(registry[known]))
    close(fit.params, sp.cox("Surv(time, status) ~ columns", registry).params)


def test_a_transform_learns_from_the_rows_in_use(registry):
    fit = sp.cox("Surv(time, status) ~ center(wt_loss).fillna(0) + meal_cal", registry)
    used = registry.dropna(subset="meal_cal")
    filled = (used["wt_loss"] - used["wt_loss"].mean()).fillna(0)
    expected = sp.cox("Surv(time, status) ~ filled + meal_cal", used.assign(filled=filled))
    close(fit.params, expected.params)


def test_a_statistic_of_a_transform_is_centred_alike(registry):
    formula = "Surv(time, status) ~ ns({}, 3) + meal_cal"
    fit = sp.cox(formula.format("center(age)"), registry)
    close(fit.params, sp.cox(formula.format("age"), registry).params)


SCORES = {"a": 0, "z": 1, None: 3}


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize(
    ("term", "filled"),
    [
        ("kind.isin(['z', np.nan])", "kind.isin(['z', 'none'])"),
        ("kind.isin(['z', None])", "kind.isin(['z', 'none'])"),
        ("kind.map(SCORES).astype(float)", "kind.map({'a': 0, 'z': 1, 'none': 3})"),
    ],
)
def test_a_missing_label_is_the_same_however_it_is_held(registry, dtype, term, filled, tmp_path):
    labels = np.array([None, "a", "z", NA, "a"], dtype=object)[np.arange(len(registry)) % 5]
    data = registry.assign(kind=pd.Series(labels, dtype=dtype))
    named = registry.assign(kind=pd.Series(labels).fillna("none"))
    expected = sp.cox(f"Surv(time, status) ~ {filled}", named).predict(named)
    fit = sp.cox(f"Surv(time, status) ~ {term}", data)
    assert_predicts_alike(fit, data, expected, tmp_path, [0, 3])
    close(fit.predict({"kind": [NA]}), expected[:1])
