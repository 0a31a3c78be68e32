import numpy as np
import pandas as pd
import pytest
from support import close

import survproc as sp

PEOPLE = pd.DataFrame({"id": ["a", "b"], "end": [10, 6], "died": [1, 0], "age": [50, 60]})


def merged(**options):
    return sp.merge_episodes(PEOPLE, id="id", stop="end", **options)


def test_split_keeps_an_event_at_a_cut_in_the_earlier_piece():
    data = {"a": [0, 2, 1], "b": [4, 7, None], "d": [True, True, False]}
    pieces = sp.split_episodes(data, [4, 2], start="a", stop="b", event="d", id="who")
    expected = [
        [0, 2, 0, 0, 0],
        [2, 4, 1, 1, 0],
        [2, 4, 0, 1, 1],
        [4, 7, 1, 2, 1],
        [1, np.nan, 0, 0, 2],
    ]
    close(pieces, expected)
    assert pieces["d"].dtype == bool


def test_split_refuses_what_it_would_corrupt():
    with pytest.raises(sp.DataError, match="== 2"):
        sp.split_episodes({"t": [3, 4], "d": [1, 2]}, [2], stop="t", event="d")
    with pytest.raises(sp.DataError, match="'start'"):
        sp.split_episodes({"start": [1], "t": [3], "d": [1]}, [2], stop="t", event="d")


def test_merge_rebuilds_the_heart_transplant_rows():
    heart = sp.datasets.load("heart")
    people = heart.groupby("id", as_index=False).last()[["id", "stop", "event", "age"]]
    operations = heart.query("transplant == 1")[["id", "start", "transplant"]]
    rows = sp.merge_episodes(
        people,
        id="id",
        stop="stop",
        event="event",
        measurements=operations,
        time="start",
        initial={"transplant": 0},
    )
    close(rows, heart[rows.columns])


def test_merge_carries_values_forward_and_never_looks_ahead():
    visits = {
        "id": ["a", "a", "a", "b", "b"],
        "time": [7, -1, 3, 2, 6],
        "dose": [np.nan, 1, 2, 5, 9],
        "age": [57, np.nan, np.nan, np.nan, np.nan],
    }
    rows = merged(measurements=visits, events={"id": ["a", "b"], "time": [3, 6]}, event="died")
    assert rows["id"].tolist() == ["a", "a", "a", "b", "b"]
    expected = [
        [0, 3, 1, 50, 1],
        [3, 7, 0, 50, 2],
        [7, 10, 1, 57, 2],
        [0, 2, 0, 60, np.nan],
        [2, 6, 1, 60, 5],
    ]
    close(rows[["start", "stop", "event", "age", "dose"]], expected)


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"events": {"id": ["b"], "time": [7]}}, "outside follow-up"),
        ({"events": {"id": ["a"], "time": [10]}, "event": "died"}, "two events"),
        ({"events": {"id": ["c"], "time": [1]}}, "not in the baseline"),
        ({"measurements": {"id": ["a", "a"], "time": [1, 1], "v": [1, 2]}}, "two values"),
        ({"initial": {"v": 0}}, "initial="),
    ],
)
def test_merge_loses_nothing_silently(options, problem):
    with pytest.raises(sp.DataError, match=problem):
        merged(**options)


def test_gaps_become_calendar_time_within_each_unit():
    rows = sp.gaps_to_calendar({"u": list("abab"), "gap": [1, 5, 2, 0.5]}, gap="gap", id="u")
    close(rows[["start", "stop", "event"]], [[0, 1, 1], [0, 5, 1], [1, 3, 1], [5, 5.5, 1]])
    with pytest.raises(sp.DataError, match="not positive in row 1"):
        sp.gaps_to_calendar({"gap": [1, 0]}, gap="gap")
