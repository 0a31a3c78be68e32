"""What pandas writes, read_table reads back."""

import csv
import datetime
import tempfile
from pathlib import Path
from unittest import mock

import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

import survproc as sp
from survproc.data.files import decoding

NAMES = ["time", "x", "g", "µ dose", "a,b", "a;b", 'the "id"', "x1"]
# Text is read without its padding, and text that spells a number or a gap is read as one.
LABELS = st.text("ab é,;|\t\"'#\n\\", max_size=6).map(lambda middle: f"k{middle}z")
MOMENTS = st.datetimes(datetime.datetime(1950, 1, 1), datetime.datetime(2037, 1, 1))
SPANS = st.timedeltas(datetime.timedelta(days=-9999), datetime.timedelta(days=9999))


def in_prague(cells):
    return pd.to_datetime(pd.Series(cells), utc=True).dt.tz_convert("Europe/Prague")


def dates(cells):
    return pd.to_datetime(pd.Series(cells))


def spans(cells):
    return pd.to_timedelta(pd.Series(cells))


# Each kind of column: its cells, and how they become a Series.
COMMON = [
    (st.booleans(), pd.Series),
    (LABELS, pd.Series),
    (st.integers(-1000, 1000), pd.Series),
    (MOMENTS.map(datetime.datetime.date), dates),
    (st.integers(0, 999).map(datetime.timedelta), spans),
]
IN_TEXT = [
    *COMMON,
    (st.floats(allow_nan=False), pd.Series),
    (st.integers(-(2**63), 2**63 - 1), lambda cells: pd.Series(cells, dtype="Int64")),
    (st.integers(0, 2**64 - 1), lambda cells: pd.Series(cells, dtype="UInt64")),
    (MOMENTS, dates),
    (MOMENTS, in_prague),
    (SPANS, spans),
]
# A workbook keeps 15 digits and milliseconds, and has no zones.
IN_WORKBOOKS = [
    *COMMON,
    (st.integers(-(10**12), 10**12).map(lambda count: count / 1000), pd.Series),
    (MOMENTS.map(lambda moment: moment.replace(microsecond=0)), dates),
]


@st.composite
def frames(draw, kinds):
    rows = draw(st.integers(1, 6))
    columns = {}
    for name in draw(st.lists(st.sampled_from(NAMES), min_size=2, max_size=5, unique=True)):
        cells, build = draw(st.sampled_from(kinds))
        # The first column has no gaps, since an empty row is skipped.
        cells = st.none() | cells if columns and draw(st.booleans()) else cells
        columns[name] = build(draw(st.lists(cells, min_size=rows, max_size=rows)))
    return pd.DataFrame(columns)


def values(frame):
    """Python's own values compare exactly, and tell a flag from a number and a number from text."""
    return {
        name: [
            None if pd.isna(cell) else (cell, isinstance(cell, bool)) for cell in column.tolist()
        ]
        for name, column in frame.items()
    }


def assert_read_back(frame, write, index, **options):
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder) / "table")
        table = sp.read_table(Path(folder) / "table", **options)
    if index:
        assert table.pop("column_1").tolist() == frame.index.tolist()
    assert list(table) == list(frame)
    assert values(table) == values(frame)


@settings(max_examples=120)
@given(
    frames(IN_TEXT),
    st.booleans(),
    st.sampled_from([",", "\t", ";", "|"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from([16, 2**19]),
)
def test_to_csv(frame, index, separator, quoting, ending, block):
    def write(path):
        frame.to_csv(path, index=index, sep=separator, quoting=quoting, lineterminator=ending)

    # Between semicolons 1.234 is rightly refused, and only commas are always quoted in labels.
    options = {",": {}, ";": {"decimal": ".", "separator": ";"}}.get(separator, {})
    with mock.patch.object(decoding, "BLOCK_BYTES", block):
        assert_read_back(frame, write, index, **options)


@settings(max_examples=25)
@given(frames(IN_WORKBOOKS), st.booleans())
def test_to_excel(frame, index):
    # pandas writes a duration as a number of days.
    expected = frame.apply(lambda column: column.dt.days if column.dtype.kind == "m" else column)

    def write(path):
        with path.open("wb") as file:
            frame.to_excel(file, index=index)

    assert_read_back(expected, write, index)


def test_a_gap_in_a_lone_column_is_kept(read):
    frame = pd.DataFrame({"hours": [None, 1.5, None, 2.5]})
    pd.testing.assert_frame_equal(read(frame.to_csv(index=False)), frame)
