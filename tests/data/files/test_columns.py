"""What a column holds is decided from all of its cells."""

import pandas as pd
import pytest

import survproc as sp


@pytest.fixture
def column(read):
    def column(cells, name="x", **options):
        lines = [f"{number}\t{cell}\n" for number, cell in enumerate(cells)]
        values = read(f"n\t{name}\n" + "".join(lines), **options)[name]
        return [None if pd.isna(value) else value for value in values]

    return column


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["$37.5", "$1,200.00", "-$5", "($2)", "NA"], [37.5, 1200, -5, -2, None]),
        (["12 kg", "13.5kg", "0", "7 KG"], [12, 13.5, 0, 7]),
        (["45%", "7.5 %"], [45, 7.5]),
        (["1,5 €", "1.200,25 €"], [1.5, 1200.25]),
        (["5g", "7.5g"], [5, 7.5]),
        (["USD 5", "USD 6"], [5, 6]),
        (["1 year", "2 years"], [1, 2]),
        (["5 mg/dL", "6 mg/dl"], [5, 6]),
        ([f"{count} widgets" for count in range(12)], list(range(12))),
        ([f"{count}h" for count in range(12)], list(range(12))),
    ],
)
def test_amounts_in_one_unit_are_numbers(column, cells, numbers):
    assert column(cells) == numbers


def test_the_unit_is_kept(read):
    assert read("w,t\n12 kg,1\n").attrs["units"] == {"w": "kg"}


@pytest.mark.parametrize(
    "cells",
    [
        ["12 kg", "30 lb"],
        ["$5", "€6"],
        ["5 mV", "5 MV"],
        ["12 kg", "13"],
        ["$1.5", "$2,5"],
        [*(f"${count}" for count in range(1, 13)), "ask"],
        [*(f"{count}h" for count in range(1, 13)), "2d"],
    ],
)
def test_other_amounts_are_refused(column, cells):
    with pytest.raises(sp.DataError, match=r"text=\['x'\]"):
        column(cells)
    assert column(cells, text=["x"]) == cells


@pytest.mark.parametrize(
    "cells",
    [
        ["5 mg", "10 mg", "placebo"],
        ["5 mg", "10 mg", "none"],
        ["T1", "T2"],
        ["1a", "2a"],
        ["1", "2a", "2d"],
        ["1st", "2nd"],
        ["007", "7", "120"],
        ["18-24", "25-34", "65+"],
        ["01/02/2020", "03/04/2020"],
        ["13/02/2020", "02/13/2020"],
        ["2020-02-31", "2020-01-01"],
        ["13-Jan-45", "14-Jan-19"],
        ["10:30:00", "11:00:00"],
        ["123456789012345678901234", "1"],
    ],
)
def test_labels_stay_as_written(column, cells):
    assert column(cells) == cells


def test_text_that_looks_the_same_is_the_same(column):
    assert column(["New York", "New\u00a0York", "New York\u200b"]) == ["New York"] * 3
    assert column(["９９．５", "１２"]) == [99.5, 12]


def test_many_identifiers(column):
    cells = [f"P{number}" for number in range(3000)]
    assert column([*cells, " P1 ", "NA"]) == [*cells, "P1", None]


def test_a_padded_measure_is_a_number(column):
    assert column(["005", "120"], name="follow_up_days") == [5, 120]


@pytest.mark.parametrize(
    ("last", "first", "value"),
    [
        ("007", "12", "007"),
        ("lost", "12", "lost"),
        ("True", "12", "True"),
        ("1 200", 12, 1200),
        ("1,5", 12, 1.5),
        ("uNKNOWN", 12, None),
        (str(2**64 - 1), 12, 2**64 - 1),
    ],
)
def test_a_cell_far_below_the_head_counts(column, last, first, value):
    values = column(["12"] * 500 + [last])
    assert (values[0], values[-1]) == (first, value)


@pytest.mark.parametrize(
    ("last", "ends"), [("False", [True, False]), ("", [True, None]), ("1", ["True", "1"])]
)
def test_flags_with_another_cell_far_below(column, last, ends):
    assert column(["True"] * 500 + [last])[::500] == ends


def test_long_integers_beside_a_gap_keep_their_digits(column):
    assert column([str(2**53 + 1), ""]) == [2**53 + 1, None]


@pytest.mark.parametrize(
    ("content", "times"),
    [
        ('codes,t\n"1,2",5.125\n"3,4",0.250\n', [5.125, 0.25]),
        ("x;t\n0,5;5.125\n2,25;6.250\n", [5125, 6250]),
        ('x,t\n"0,5",5.125\n"2,25",850\n', [5125, 850]),
        ("x;t\n0.5;5.125\n", [5.125]),
        ('x,t\n0.5,"5,125"\n', [5125]),
        ("x;t\n" + "1;5,125\n" * 300 + "0,5;1\n", [5.125] * 300 + [1]),
    ],
    ids=range(6),
)
def test_the_file_shows_its_decimal_mark(read, content, times):
    assert read(content)["t"].tolist() == times


@pytest.mark.parametrize(
    "content",
    [
        'codes,t\n"1,2",5.125\n"3,4",6.250\n',
        "codes\tt\n1,2\t5.125\n3,4\t6.250\n",
        "codes;t\n1,2;5.125\n3,4;6.250\n",
        "a;b;t\n0,5;0.5;5.125\n",
        "a;t\n" + "1;5\n" * 300 + "1;5.125\n",
    ],
    ids=range(5),
)
def test_a_point_is_not_dropped_on_weak_evidence(read, content):
    with pytest.raises(sp.DataError, match="decimal="):
        read(content)
    assert 5.125 in read(content, decimal=".")["t"].tolist()
    assert 5125 in read(content, decimal=",")["t"].tolist()


@pytest.mark.parametrize(
    "cell",
    [
        "13 Jan 2019",
        "13 January 2019",
        "13JAN2019",
        "13-Jan-19",
        "Jan 13, 2019",
        "Sunday, January 13th, 2019",
        "2019-Jan-13",
        "2019/1/13",
        "1/13/2019 12:00 AM",
        "13. 1. 2019",
        "13JAN2019:00:00:00",
    ],
)
def test_dates(column, cell):
    assert column([cell, "-"]) == [pd.Timestamp(2019, 1, 13), None]


def test_the_order_of_day_and_month(read, column):
    assert read("a,b\n01/02/2020,25/03/2020\n")["a"].item() == pd.Timestamp(2020, 2, 1)
    assert column(["01/02/20"], dayfirst=True) == [pd.Timestamp(2020, 2, 1)]
    assert column(["01/02/2020 1:30 pm"], dayfirst=False) == [pd.Timestamp(2020, 1, 2, 13, 30)]


def test_hours_past_a_day_are_durations(column):
    assert column(["30:00:00", "1:30:00"]) == [pd.Timedelta(hours=30), pd.Timedelta(hours=1.5)]


def test_text_must_name_a_column(read):
    with pytest.raises(sp.DataError, match="text= names 'b'"):
        read("a\n1\n", text="b")


def test_none_among_numbers_is_warned_of(tmp_path):
    (tmp_path / "doses.csv").write_text("time,dose\n3,5\n4,none\n6,10\n")
    with pytest.warns(sp.ConvergenceWarning, match="'none' among numbers"):
        assert sp.read_table(tmp_path / "doses.csv")["dose"].isna().tolist() == [False, True, False]
    assert sp.read_table(tmp_path / "doses.csv", text=["dose"])["dose"].tolist() == [
        "5",
        "none",
        "10",
    ]


@pytest.mark.parametrize("separator", [" ", "\t"])
def test_row_names_of_a_subset_are_a_column(tmp_path, separator):
    (tmp_path / "rows.txt").write_text("time arm\n2 30 a\n9 25 b\n4 12 a\n".replace(" ", separator))
    assert sp.read_table(tmp_path / "rows.txt")["time"].tolist() == [30, 25, 12]
