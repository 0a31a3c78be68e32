"""A tidy file goes to pandas by its path, and gives the table that the careful splitting gives."""

import csv
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import survproc as sp
from survproc.data.files import decoding, delimited, tidy

CELLS = [
    *("", " ", "1", "2.5", " 3", "007", "-0", "NA", "none", "True", "a", "é", "# a", "Total"),
    *('"a,b"', '"a""b"', '""', '"08"', '"a\nb"', '"a', 'a"', '"a"b', ' "a"', "1,2", "a\rb"),
    *("e\u0301", "a\u00a0b", "\ufeff1", "１", "\0", "1e999", str(2**64), "2020-01-02"),
]


def outcome(path):
    try:
        return sp.read_table(path)
    except (sp.DataError, sp.ConvergenceWarning) as error:
        return str(error)


@settings(max_examples=100)
@given(
    st.sampled_from(["", "\ufeff", "A title,,\n", 'A "title\n', "\n"]),
    st.lists(st.tuples(st.integers(0, 2), st.sampled_from(CELLS)), max_size=3),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "\n", ",,\n", "\x1a", "9,a,9"]),
    st.sampled_from([32, 2**19]),
)
def test_shortcuts_change_no_table_and_no_error(tmp_path_factory, top, cells, ending, end, block):
    rows = [["n", '"g"', "x"], ["1", "a", "0.5"], ["2", "b", "1.5"]]
    rows += [[cell if j == column else rows[1][j] for j in range(3)] for column, cell in cells]
    text = top + "".join(",".join(row) + "\n" for row in rows) + end
    path = tmp_path_factory.getbasetemp() / "shortcuts"
    path.write_bytes(text.replace("\n", ending).encode())
    with mock.patch.object(decoding, "BLOCK_BYTES", block):
        quick = outcome(path)
        with mock.patch.object(tidy.TidyCheck, "count", return_value=0):
            careful = outcome(path)
    if isinstance(careful, str):
        assert quick == careful
    else:
        pd.testing.assert_frame_equal(quick, careful, check_exact=True)


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_a_clean_file_needs_no_stream(tmp_path, monkeypatch, quoting, ending):
    frame = pd.DataFrame({"visit 01": [1.5, None] * 50, "g": ['Plzeň, "old"', "b"] * 50})
    # Nor is it taken for what its name says.
    path = tmp_path / "data.gz"
    text = frame.to_csv(index=False, quoting=quoting, lineterminator=ending)
    path.write_bytes(text.encode("utf-8-sig"))
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 64)
    monkeypatch.delattr(delimited, "CheckedRows")
    pd.testing.assert_frame_equal(sp.read_table(path), frame)


def test_a_row_too_long_for_a_small_counter(read):
    with pytest.raises(sp.DataError, match="Line 302 has 259 cells"):
        read("n,g,x\n" + "1,a,2\n" * 300 + "1," * 258 + "1\n")


def test_a_wide_table(read):
    frame = pd.DataFrame(np.arange(520).reshape(2, 260)).add_prefix("x")
    pd.testing.assert_frame_equal(read(frame.to_csv(index=False)), frame)


def test_labels_that_are_numbers_for_a_long_stretch(read):
    # pandas finds types in stretches of 2**20 cells or fewer.
    header = ",".join(f"x{j}" for j in range(64))
    table = read(f"{header}\na{',1' * 63}\n" + f"1.50{',1' * 63}\n" * 17_000)
    assert table["x0"].value_counts().to_dict() == {"1.50": 17_000, "a": 1}
