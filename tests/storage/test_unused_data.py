"""Neither a file nor a pickle holds rows that were not used, or columns that were not read."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support.archives import unpacked_bytes
from support.examples import DATA, PLAIN, ROWS

import survproc as sp
from survproc import diagnostics, reliability

USED = 30
WHO = [f"{'Present' if row < USED else 'Absent'}{row}" for row in range(len(DATA))]
INCOME = 98765.4321
PEOPLE = DATA.assign(
    who=pd.Categorical(WHO),
    ward=pd.Categorical(np.where(DATA.index < USED, DATA["g"], "Absent ward")),
    surname="Confidential",
    income=INCOME,
)
INDEXES = {
    "plain": pd.Index(WHO),
    "categorical": pd.CategoricalIndex(WHO),
    "multiindex": pd.MultiIndex.from_arrays([DATA["g"], WHO]),
    "categorical level": pd.MultiIndex.from_arrays([DATA["g"], pd.Categorical(WHO)]),
}


def cox(data):
    return sp.cox(ROWS + "x + ward", data, id="who")


RESULTS = {
    "cox": cox,
    "cox by cluster": lambda data: sp.cox(ROWS + "x + strata(ward)", data, cluster="who"),
    "ids as an array": lambda data: sp.cox(ROWS + "x", data, id=data["who"]),
    "comparison": lambda data: sp.cox(ROWS + "I(x > 0) + I(ward == 'a')", data, id="who"),
    "aalen": lambda data: sp.aalen(ROWS + "x", data, id="who", robust=True),
    "aft": lambda data: sp.aft(ROWS + "x + C(ward)", data, id="who"),
    "life": lambda data: reliability.fit_life(PLAIN + "1", data, id="who"),
    "kaplan_meier": lambda data: sp.kaplan_meier(ROWS + "ward", data, id="who"),
    "process": lambda data: sp.counting_process(ROWS + "ward", data, id="who"),
    "logrank": lambda data: sp.logrank(ROWS + "ward", data, id="who"),
    "curves": lambda data: cox(data).predict_curves(data.dropna()),
    "influence": lambda data: diagnostics.influence(cox(data)),
    "deviance": lambda data: diagnostics.deviance_residuals(cox(data)),
    "martingale": lambda data: diagnostics.martingale_residuals(cox(data), "x"),
    "compensator": lambda data: diagnostics.compensator(cox(data)),
    "arjas": lambda data: diagnostics.arjas(cox(data), "ward"),
    "proportional_hazards": lambda data: diagnostics.proportional_hazards(cox(data)),
}


def assert_discreet(result, path):
    result.save(path)
    for content in unpacked_bytes(path), pickle.dumps(result):
        for secret in b"Absent", b"Confidential", b"surname", np.float64(INCOME).tobytes():
            assert secret not in content


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("name", RESULTS)
def test_rows_that_were_sliced_off(name, index, path):
    assert_discreet(RESULTS[name](PEOPLE.set_axis(INDEXES[index]).iloc[:USED]), path)


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("name", RESULTS)
def test_rows_that_were_dropped_for_missing_values(name, index, path):
    data = PEOPLE.assign(stop=DATA["stop"].where(DATA.index < USED))
    assert_discreet(RESULTS[name](data.set_axis(INDEXES[index])), path)


def test_the_rows_that_were_used_can_be_found_in_this_way(path):
    sp.cox(ROWS + "x + offset(income / 1e6)", PEOPLE.iloc[:USED], id="who").save(path)
    assert b"Present7" in unpacked_bytes(path)
    assert np.float64(INCOME).tobytes() in unpacked_bytes(path)


@pytest.mark.parametrize(
    "term", ["I(x - people.x.mean())", "people['z']", "I(x * people.z)", "C(people.ward)"]
)
def test_a_table_of_the_callers_that_a_term_looks_into(term, path):
    people = PEOPLE.set_axis(INDEXES["categorical"]).iloc[:USED]
    assert_discreet(sp.cox(PLAIN + term, people), path)
