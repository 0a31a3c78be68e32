"""Files from R, Stata, SPSS and SAS. written/generate.R wrote those that are stored."""

import gzip
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import survproc as sp

WRITTEN = Path(__file__).parent / "written"
LABELLED = ["trial.dta", "trial.sav", "trial.rds"]
BINARY = [*LABELLED, "trial.xpt", "trial.sas7bdat"]
TEXT = ["write.csv", "write.csv2", "write.table", "write.table.tabs", "write.table.commas"]


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column]


@pytest.fixture
def stored(read):
    return lambda name, **options: read((WRITTEN / name).read_bytes(), **options)


@pytest.mark.parametrize("name", TEXT + BINARY)
def test_numbers_text_and_dates(stored, name):
    table = stored(name)
    assert cells(table["time"]) == [5.125, 6, 7.5, None]
    assert cells(table["site"]) == ["Plzeň", None, 'the "old", one', "Brno; east"]
    days = cells(table["day"].dt.strftime("%F"))
    assert days == ["2020-01-02", None, "2021-03-04", "1959-12-31"]


@pytest.mark.parametrize("name", TEXT)
def test_row_names_and_flags_in_text(stored, name):
    table = stored(name)
    assert list(table) == ["column_1", "time", "visits", "ok", "arm", "site", "day"]
    assert cells(table["ok"]) == [True, None, False, True]


@pytest.mark.parametrize("name", BINARY)
def test_variable_labels_and_damage(stored, read, name):
    assert stored(name).attrs["labels"] == {"time": "Days on study"}
    content = (WRITTEN / name).read_bytes()
    with pytest.raises(sp.DataError, match=r"sound|damaged|cut short"):
        read(content[: len(content) // 2 + 1])


@pytest.mark.parametrize("name", LABELLED)
def test_value_labels_are_categories_in_the_order_of_their_codes(stored, name):
    table = stored(name)
    assert table["arm"].cat.categories.tolist() == ["placebo", "drug"]
    assert table["died"].cat.categories.tolist() == ["Alive", "Dead"]
    assert cells(table["died"]) == ["Alive", "Dead", None, "Dead"]
    assert table["pain"].tolist() == [0, 4, 10, 7]
    assert table.attrs["value_labels"]["pain"] == {0: "Least", 10: "Worst"}
    assert cells(stored(name, value_labels=False)["died"]) == [0, 1, None, 1]


@pytest.mark.parametrize("name", ["trial.sav", "trial.rds", "trial.xpt", "trial.sas7bdat"])
def test_durations_go_past_midnight(stored, name):
    assert cells(stored(name)["wait"] / pd.Timedelta(hours=1)) == [30, 1, None, 2]


def test_what_only_r_has(stored):
    table = stored("trial.rds")
    assert table["column_1"].tolist() == ["a", "b", "c", "d"]
    assert table["stage"].max() == "high"
    assert str(table["at"][0]) == "2020-01-02 03:04:05+01:00"
    assert cells(table["gap"].dt.days) == [7, 14, None, 28]
    assert table["y_status"].tolist() == [1, 0, 1, 1]
    assert cells(table["id"]) == [2**53 + 1, 1, None, 2]
    assert cells(table["ok"]) == [True, None, False, True]
    assert table["row"].tolist() == [1, 2, 3, 4]
    with pytest.raises(sp.DataError, match="no data frame"):
        stored("list.rds")


@pytest.mark.parametrize("version", [114, 117, 118])
def test_a_labelled_event_in_either_way_that_the_manual_gives(tmp_path, read, version):
    lung = sp.datasets.load("lung")[["time", "status", "age"]]
    labels = {"status": {0: "Alive", 1: "Dead"}}
    lung.to_stata(tmp_path / "a", write_index=False, value_labels=labels, version=version)
    content = gzip.compress((tmp_path / "a").read_bytes())
    right = sp.cox("Surv(time, status) ~ age", lung).params
    by_label = sp.cox("Surv(time, status == 'Dead') ~ age", read(content))
    by_code = sp.cox("Surv(time, status) ~ age", read(content, value_labels=False))
    np.testing.assert_allclose([by_label.params, by_code.params], [right, right])


def test_shared_labels_stay_apart_and_an_undeclared_code_draws_a_warning(tmp_path):
    frame = pd.DataFrame({"g": [1.0, 2, 3], "age": [50.0, 999, 60], "sex": ["m", "f", ""]})
    labels = {
        "g": {1: "a", 2: "other", 3: "other"},
        "age": {999: "Unknown"},
        "sex": {"m": "Man", "f": "Woman"},
    }
    pyreadstat.write_sav(frame, tmp_path / "a", variable_value_labels=labels)
    with pytest.warns(sp.ConvergenceWarning, match="999 is labelled 'Unknown'") as caught:
        data = sp.read_table(tmp_path / "a")
    assert data["g"].tolist() == ["a", "other (2)", "other (3)"]
    assert cells(data["sex"]) == ["Man", "Woman", None]
    exec(str(caught[0].message).partition("out: ")[2].rstrip("."), {"data": data})
    assert cells(data["age"]) == [50, None, 60]


def test_feather(tmp_path, read):
    frame = pd.DataFrame({"t": [1.5, 2], "g": pd.Categorical(["b", "a"], ["b", "a"])})
    frame.to_feather(tmp_path / "a")
    pd.testing.assert_frame_equal(sp.read_table(tmp_path / "a"), frame)
    with pytest.raises(sp.DataError, match="sound Feather"):
        read((tmp_path / "a").read_bytes()[:-20])


@pytest.mark.parametrize(("name", "package"), [("trial.sav", "pyreadstat"), ("trial.rds", "rdata")])
def test_a_missing_reader_is_named(stored, monkeypatch, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(sp.DataError, match=f"needs the package {package}"):
        stored(name)
