"""Code that reorders rows or goes by their labels gives what it gives outside a formula."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import close, prepared

import survproc as sp

pytestmark = pytest.mark.filterwarnings("ignore:.*depends on other rows")

Y = "Surv(time, status) ~ "
LUNG = prepared("lung")
OTHER = pd.DataFrame({"dose": np.random.default_rng(0).gamma(2, size=len(LUNG))})
RATES = pd.Series([5.0, 1.0, 3.0], index=[2, 0, 1])
TABLES = {
    "plain": LUNG,
    "shuffled": LUNG.sample(frac=1, random_state=1),
    "filtered": LUNG[LUNG["age"] > 55],
    "resampled": LUNG.sample(frac=1, replace=True, random_state=1),
}


def exposure(x):
    return x * OTHER["dose"]


def looked_up(x):
    return OTHER["dose"].loc[x.index]


def afresh(x, y):
    return pd.Series(np.sqrt(x.to_numpy())) * y


def running(x):
    return pd.Series(np.cumsum(x.to_numpy()) % 7)


def assert_same(term, data, column, computed="column"):
    fit = sp.cox(f"{Y}{term} + ph_karno", data)
    data = data.assign(column=column)
    expected = sp.cox(f"{Y}{computed} + ph_karno", data)
    close(fit.params, expected.params)
    close(pickle.loads(pickle.dumps(fit)).predict(data), expected.predict(data))
    return fit


@pytest.mark.parametrize("table", ["plain", "resampled"])
@pytest.mark.parametrize("around", ["{}", "np.where({} > 0, 1, 0)", "ns({}, 2)", "I({} * sex)"])
def test_a_grouped_result_is_aligned(table, around):
    data = TABLES[table]
    centred = data["age"] - data.groupby("third")["age"].transform("mean")
    term = around.format("age.groupby(third).apply(lambda v: v - v.mean())")
    assert_same(term, data, centred, around.format("column"))


@pytest.mark.parametrize("table", ["plain", "shuffled", "filtered"])
@pytest.mark.parametrize("around", ["{}", "np.where({} > 9, 1, 0)", "I(({} > 9) + (sex == 1))"])
def test_own_arithmetic_goes_by_the_labels(table, around):
    data = TABLES[table]
    term = around.format("exposure(wt_loss)")
    assert_same(term, data, exposure(data["wt_loss"]), around.format("column"))


@pytest.mark.parametrize("table", TABLES)
def test_an_own_lookup_goes_by_the_labels(table):
    data = TABLES[table]
    dose = OTHER["dose"].to_numpy()[data.index]
    assert_same("looked_up(age)", data, dose)
    term = "I(age * sex > 30 * looked_up(age).max() / 2)"
    assert_same(term, data, data["age"] * data["sex"] > 15 * dose.max())


def test_a_term_that_goes_by_labels_serves_only_those():
    data = TABLES["shuffled"]
    with pytest.warns(sp.ConvergenceWarning, match="or on their labels"):
        fit = sp.cox(Y + "looked_up(age)", data)
    with pytest.raises(sp.DataError, match="no value for new data"):
        fit.predict(data.reset_index(drop=True))


def test_a_term_that_goes_by_labels_is_saved(tmp_path):
    data = TABLES["shuffled"]
    fit = sp.cox(Y + "I(exposure(age) > 100)", data)
    fit.save(tmp_path / "fit")
    close(sp.load(tmp_path / "fit", trusted=True).predict(data), fit.predict(data))


def test_labels_that_positions_would_never_meet():
    data = LUNG.set_axis([f"p{i}" for i in range(len(LUNG))])

    def doubled(x):
        return x * pd.Series(2, data.index[::2]).reindex(x.index).fillna(1)

    expected = sp.cox(Y + "column", data.assign(column=doubled(data["age"])))
    close(sp.cox(Y + "doubled(age)", data).params, expected.params)
    with pytest.raises(sp.DataError, match="between partitions"):
        sp.cox(Y + "doubled(age)", dd.from_pandas(data, npartitions=1))


@pytest.mark.parametrize("table", TABLES)
def test_code_that_ignores_labels_works_by_position(table):
    data = TABLES[table]
    fit = assert_same("afresh(age, sex)", data, np.sqrt(data["age"]) * data["sex"])
    close(fit.predict(data[:3]), fit.predict(data)[:3])
    assert_same("running(age)", data, running(data["age"]).to_numpy())


def test_a_result_labelled_by_its_keys_is_in_the_order_of_the_rows():
    fit = assert_same("RATES.loc[third]", LUNG, LUNG["third"].map(RATES))
    risk = fit.predict({"third": [1, 0], "ph_karno": [80, 80]})
    close(risk[0] - risk[1], 2 * fit.params.iloc[0])


@pytest.mark.parametrize(
    ("term", "table"),
    [
        ("exposure(age)", "resampled"),
        ("age.set_axis(time).sort_index()", "plain"),
        ("age.groupby(sex).apply(lambda v: pd.Series(v.to_numpy()))", "plain"),
    ],
)
def test_labels_that_do_not_tell_the_rows_are_refused(term, table):
    with pytest.raises(sp.DataError, match=r"labels.*Compute it as a column"):
        sp.cox(Y + term, TABLES[table])
