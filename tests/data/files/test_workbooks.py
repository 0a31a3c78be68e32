"""Workbooks: sheets, merged cells, formulas, and cells of several types in one column."""

import datetime
import io
import zipfile

import openpyxl
import pandas as pd
import pytest

import survproc as sp

TABLE = [["t", "e"], [5, 1], [6.5, 0]]


def workbook(rows, merged=(), hidden=(), **others):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, cells in (others | {"data": rows}).items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in cells:
            sheet.append(row)
    for cells in merged:
        book["data"].merge_cells(cells)
    book.save(content := io.BytesIO())
    return content.getvalue()


def edited(content, old, new):
    with zipfile.ZipFile(io.BytesIO(content)) as source, io.BytesIO() as result:
        with zipfile.ZipFile(result, "w") as target:
            for name in source.namelist():
                target.writestr(
                    name, source.read(name).replace(b"<v />", b"<v/>").replace(old, new)
                )
        return result.getvalue()


def test_the_one_sheet_with_a_table(read):
    content = workbook(
        TABLE,
        notes=[["Exported by the lab"], ["on"], [datetime.date(2020, 1, 2)]],
        variables=[["name", "meaning"], ["t", "days"], ["e", "died"]],
        lookup=TABLE[:2],
        empty=[],
        hidden=["lookup"],
    )
    assert read(content).to_dict("list") == {"t": [5, 6.5], "e": [1, 0]}
    assert len(read(content, sheet="lookup")) == 1


def test_merged_cells(read):
    rows = [
        ["A title"],
        ["g", "Outcome"],
        [None, "t", "e"],
        ["A", 5, 1],
        [None, 6, 0],
        ["B", 1, None],
    ]
    table = read(workbook(rows, ["A1:C1", "A2:A3", "B2:C2", "A4:A5", "B6:C6"]))
    assert table.to_dict("list") == {"g": ["A", "A", "B"], "t": [5, 6, 1], "e": [1, 0, 1]}
    with pytest.raises(sp.DataError, match="A4:B4"):
        read(workbook([*TABLE, ["Controls"], [7, 1]], ["A4:B4"]))


def test_formulas_need_saved_values(read):
    content = edited(workbook([["a", "t"], [1, "=A2+1"]]), b"<v></v>", b"<v/>")
    for unsaved in content, edited(content, b"<v/>", b"<v>0</v>"):
        with pytest.raises(sp.DataError, match=r"'B2'.* no saved values"):
            read(unsaved)
    assert read(edited(content, b"<v/>", b"<v>2</v>"))["t"].item() == 2


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ([1.5, 2.5, 3], [1.5, 2.5, 3]),
        ([0.1, "placebo", 2], ["0.1", "placebo", "2"]),
        ([5.125, "1,5", "n/a", "#DIV/0!"], [5.125, 1.5, None, None]),
        (["e\u0301\u00a0a", "é a"], ["é a", "é a"]),
        (["007", "010"], ["007", "010"]),
        (["# 1", "# 2"], ["# 1", "# 2"]),
        ([True, "FALSE"], [True, False]),
        (["12 kg", 0], [12, 0]),
        (
            [datetime.timedelta(hours=30), datetime.time(3), "-"],
            [pd.Timedelta(hours=30), pd.Timedelta(hours=3), None],
        ),
        (
            [datetime.date(2019, 1, 2), "13 Jan 2019"],
            [pd.Timestamp(2019, 1, 2), pd.Timestamp(2019, 1, 13)],
        ),
    ],
)
def test_columns(read, cells, values):
    table = read(workbook([["x", "n"], *([cell, number] for number, cell in enumerate(cells))]))
    assert [None if pd.isna(value) else value for value in table["x"]] == values


def test_pandas_merges_the_outer_level_of_an_index(read):
    frame = pd.DataFrame({"g": ["a", "a", "b"], "n": [1, 2, 1], "t": [1.5, 2.5, 3.5]})
    frame.set_index(["g", "n"]).to_excel(content := io.BytesIO())
    pd.testing.assert_frame_equal(read(content.getvalue()), frame)
