"""Labels come back with their values and their type."""

import datetime
import decimal
import pickle
import uuid
from zoneinfo import ZoneInfo

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import close
from support.examples import DATA, PLAIN

import survproc as sp

COUNT = len(DATA)
NUMBERS = np.arange(COUNT)
NAMES = [f"unit {number:02}" for number in NUMBERS]
DAYS = pd.date_range("2020-03-10", periods=COUNT)
INDIA = datetime.timezone(datetime.timedelta(hours=5, minutes=30))


def in_pytz(name):
    return DAYS.tz_localize(pytest.importorskip("pytz").timezone(name))


def in_dateutil(name):
    try:
        return DAYS.tz_localize(dateutil.tz.gettz(name))
    except AttributeError:
        pytest.skip("this pandas cannot use the zones of this dateutil")


LABELS = {
    "naive": lambda: DAYS,
    "seconds": lambda: DAYS.as_unit("s"),
    "nanoseconds": lambda: DAYS.as_unit("ns") + pd.Timedelta(1, "ns"),
    "business days": lambda: pd.bdate_range("2020", periods=COUNT),
    "utc": lambda: DAYS.tz_localize("UTC"),
    "zone by name": lambda: pd.date_range("2020-03-10", periods=COUNT, tz="Europe/Prague"),
    "zoneinfo": lambda: DAYS.tz_localize(ZoneInfo("America/Argentina/Buenos_Aires")),
    "pytz": lambda: in_pytz("Europe/Prague"),
    "dateutil": lambda: in_dateutil("Europe/Prague"),
    "dateutil utc": lambda: DAYS.tz_localize(dateutil.tz.tzutc()),
    "fixed offset": lambda: DAYS.tz_localize(INDIA),
    "durations": lambda: pd.to_timedelta(NUMBERS - 1.5, unit="h"),
    "months": lambda: pd.period_range("2000-01", periods=COUNT, freq="M"),
    "fiscal quarters": lambda: pd.period_range("2000-01", periods=COUNT, freq="Q-MAR"),
    "years": lambda: pd.period_range("2000", periods=COUNT, freq="Y"),
    "intervals": lambda: pd.interval_range(0, COUNT, closed="left"),
    "date intervals": lambda: pd.interval_range(pd.Timestamp("2020", tz="UTC"), periods=COUNT),
    "Int32": lambda: pd.Index(NUMBERS, dtype="Int32"),
    "Float64": lambda: pd.Index(NUMBERS / 2, dtype="Float64"),
    "int8": lambda: pd.Index(NUMBERS, dtype="int8"),
    "float32": lambda: pd.Index(NUMBERS / 3, dtype="float32"),
    "uint64": lambda: pd.Index(NUMBERS.astype("uint64") + np.uint64(2**63)),
    "text": lambda: pd.Index(NAMES),
    "object text": lambda: pd.Index(NAMES, dtype=object),
    "string": lambda: pd.Index(NAMES, dtype="string"),
    "arrow string": lambda: pd.Index(NAMES, dtype="string[pyarrow]"),
    "categorical": lambda: pd.CategoricalIndex(NAMES, NAMES[::-1], ordered=True),
    "binned": lambda: pd.CategoricalIndex(pd.cut(NUMBERS, COUNT)),
    "dates": lambda: pd.Index(DAYS.date),
    "times of day": lambda: pd.Index([datetime.time(9, number) for number in range(COUNT)]),
    "decimals": lambda: pd.Index([decimal.Decimal(number) / 10 for number in range(COUNT)]),
    "uuids": lambda: pd.Index([uuid.UUID(int=number) for number in range(COUNT)]),
    "bytes": lambda: pd.Index([name.encode() for name in NAMES]),
}
ONLY_AS_INDEX = {
    "range": lambda: pd.RangeIndex(100, 100 - 2 * COUNT, -2),
    "missing number": lambda: pd.Index([None, *NUMBERS[1:]], dtype="Int64"),
    "missing flag": lambda: pd.Index([None, *(NUMBERS[1:] > 9)], dtype="boolean"),
    "missing text": lambda: pd.Index([None, *NAMES[1:]], dtype="string"),
    "missing day": lambda: DAYS.where(NUMBERS > 0).tz_localize("UTC"),
    "mixed": lambda: pd.Index([1, 2.5, (1, "a"), DAYS[0], DAYS[0] - DAYS[1], *NAMES[5:]]),
    "multiindex": lambda: pd.MultiIndex.from_arrays(
        [
            pd.Categorical(DATA["g"]),
            DAYS.tz_localize(INDIA)[NUMBERS**2 % 7],
            pd.array(NUMBERS, "Int32"),
        ],
        names=["g", None, 3],
    ),
}


def copies(result, path):
    result.save(path)
    return sp.load(path), pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize("kind", LABELS | ONLY_AS_INDEX)
def test_in_the_index(kind, path):
    fit = sp.cox(PLAIN + "x", DATA.set_axis((LABELS | ONLY_AS_INDEX)[kind]()))
    for again in copies(fit, path):
        pd.testing.assert_series_equal(again.residuals(), fit.residuals(), check_index_type=True)


@pytest.mark.parametrize("kind", LABELS)
def test_as_ids(kind, path):
    fit = sp.cox(PLAIN + "x", DATA.assign(who=LABELS[kind]()), id="who")
    for again in copies(fit, path):
        pd.testing.assert_series_equal(again.residuals(collapse=True), fit.residuals(collapse=True))


@pytest.mark.parametrize("kind", LABELS)
def test_as_strata_and_levels(kind, path):
    labels = LABELS[kind]()
    data = DATA.assign(site=labels[NUMBERS % 2], arm=labels[NUMBERS % 3])
    # The safe set knows neither of these types, so they can be levels only as plain columns.
    arm = "arm" if kind in ("times of day", "uuids") else "C(arm)"
    fit = sp.cox(PLAIN + f"x + {arm} + strata(site)", data)
    fit.save(path, rows=False)
    for again in sp.load(path), *copies(fit, path):
        assert repr(again) == repr(fit)
        assert again.baseline().labels == fit.baseline().labels
        close(again.predict_survival(data, 3), fit.predict_survival(data, 3))


@pytest.mark.parametrize("kind", LABELS | ONLY_AS_INDEX)
def test_as_the_names_of_curves(kind, path):
    new = DATA.set_axis((LABELS | ONLY_AS_INDEX)[kind]()).head(5)
    curves = sp.cox(PLAIN + "x", DATA).predict_curves(new)
    for again in copies(curves, path):
        pd.testing.assert_frame_equal(again.at(3), curves.at(3))


@pytest.mark.parametrize(
    "data",
    [pl.from_pandas(DATA), DATA.convert_dtypes(), DATA.convert_dtypes(dtype_backend="pyarrow")],
)
def test_from_any_container(data, path):
    fit = sp.cox(PLAIN + "x + g", data)
    for again in copies(fit, path):
        pd.testing.assert_series_equal(again.residuals(), fit.residuals())
        close(again.predict(data), fit.predict(data))


def test_a_label_with_no_plain_form_is_refused(path):
    fit = sp.cox(PLAIN + "x", DATA.set_axis([object() for _ in NUMBERS]))
    with pytest.raises(sp.DataError, match=r"type object.*cannot be saved"):
        fit.save(path)
    assert not path.exists()
