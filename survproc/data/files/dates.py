"""Dates and durations. A column whose days cannot be told from its months stays text."""

import re
from dataclasses import dataclass

import pandas as pd

_ENGLISH = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number
    for number, name in enumerate(_ENGLISH.split(), 1)
    for spelling in (name, name[:3])
} | {"sept": 9}
_ZONE = r"(?:Z|[-+]\d\d(?::?\d\d)?)"
_ISO = r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_CLOCK = (
    r"(?:(?:,? |[T:])(?P<hour>\d{1,2})(?P<minutes>:\d\d(?::\d\d(?:\.\d+)?)?)"
    rf" ?(?P<half>[AP]M)? ?(?P<zone>{_ZONE}|UTC|GMT)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th|\.)?"
_NAME = r"(?P<month>[a-z]{3,9})\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_FORMS = [
    re.compile(form + _CLOCK, re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})(?P<mark>[-./]) ?(?P<month>\d{1,2})(?P=mark) ?(?P<day>\d{1,2})",
        rf"(?P<first>\d{{1,2}})(?P<mark>[-./]) ?(?P<second>\d{{1,2}})(?P=mark) ?{_YEAR}",
        rf"{_WEEKDAY}{_DAY}(?: of |[-/ ])?{_NAME},?[-/ ]?{_YEAR}",
        rf"{_WEEKDAY}{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ]){_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ]{_DAY}",
    )
]
# As pandas writes a timedelta.
_DURATION = re.compile(r"-?\d+ days(?: \+?\d\d:\d\d:\d\d(?:\.\d+)?)?")
_HOURS = re.compile(r"(\d+):[0-5]\d:[0-5]\d(?:\.\d+)?")


@dataclass(frozen=True)
class Order:
    """Whether the day comes first in dates such as 25/03/2020, which have ``mark`` between."""

    mark: str
    dayfirst: bool


def _parts(cell: str) -> dict[str, str] | None:
    cell = " ".join(cell.split())
    for form in _FORMS:
        if match := form.fullmatch(cell):
            parts = match.groupdict("")
            month = parts.get("month", "").lower()
            return None if month.isalpha() and month not in _MONTHS else parts
    return None


def is_time(cell: str) -> bool:
    return bool(_parts(cell) or _DURATION.fullmatch(cell) or _HOURS.fullmatch(cell))


def shown_orders(cells: list[str]) -> set[Order]:
    """The orders that a column proves, by a number above 12."""
    orders = set()
    for cell in cells:
        parts = _parts(cell)
        if parts is None or "first" not in parts or len(parts["year"]) < 4:
            return set()
        if int(parts["first"]) > 12:
            orders.add(Order(parts["mark"], dayfirst=True))
        if int(parts["second"]) > 12:
            orders.add(Order(parts["mark"], dayfirst=False))
    return orders


def _day_comes_first(mark: str, own: set[Order], shown: set[Order]) -> bool | None:
    for orders in own, shown:
        if answers := {order.dayfirst for order in orders if order.mark == mark}:
            return answers.pop() if len(answers) == 1 else None
    # Nobody puts the month first between points.
    return True if mark == "." else None


def _full_year(year: str) -> str | None:
    """Two digits mean 1970 to 2035. Those between are as often births as dates yet to come."""
    if len(year) == 4:
        return year
    if int(year) <= 35:
        return "20" + year
    return "19" + year if int(year) >= 70 else None


def _iso(parts: dict[str, str], dayfirst: bool | None) -> str | None:
    year = _full_year(parts["year"])
    if year is None or ("first" in parts and dayfirst is None):
        return None
    if "first" in parts:
        day = parts["first" if dayfirst else "second"]
        month = int(parts["second" if dayfirst else "first"])
    else:
        day = parts["day"]
        month = _MONTHS.get(parts["month"].lower()) or int(parts["month"])
    date = f"{year}-{month:02}-{int(day):02}"
    if not parts["hour"]:
        return date
    hour = int(parts["hour"])
    if parts["half"]:
        hour = hour % 12 + {"AM": 0, "PM": 12}[parts["half"].upper()]
    zone = "Z" if parts["zone"].isalpha() else parts["zone"]
    return f"{date}T{hour:02}{parts['minutes']}{zone}"


def _in_iso(cells: list[str], dayfirst: bool | None, shown: set[Order]) -> list[str] | None:
    own = shown_orders([cell for cell in cells if not cell[:4].isdigit()])
    texts = []
    for cell in cells:
        parts = _parts(cell)
        if parts is None:
            return None
        order = dayfirst
        # In 01/02/03 not even the year is known, unless the caller gives the order.
        if order is None and "first" in parts and len(parts["year"]) == 4:
            order = _day_comes_first(parts["mark"], own, shown)
        if (text := _iso(parts, order)) is None:
            return None
        texts.append(text)
    return texts


def parse_dates(cells: pd.Series, dayfirst: bool | None, shown: set[Order]) -> pd.Series | None:
    """Offsets that differ, as summer time makes them, are brought to UTC."""
    if _parts(cells.iloc[0]) is None:
        return None
    zones = set()
    if not cells.str.fullmatch(_ISO).all():
        texts = _in_iso(cells.tolist(), dayfirst, shown)
        if texts is None:
            return None
        zones = {text[10:].lstrip("T0123456789:.") for text in texts}
        cells = pd.Series(texts)
    if len(zones) > 1 and "" in zones:
        return None
    try:
        return pd.to_datetime(cells, format="ISO8601", utc=len(zones) > 1)
    except ValueError:
        return None


def parse_durations(cells: pd.Series) -> pd.Series | None:
    """Hours, minutes and seconds count only if some pass 24 hours: else they may tell the time."""
    if not all(map(_DURATION.fullmatch, cells)):
        if not all(map(_HOURS.fullmatch, cells)):
            return None
        if max(int(cell.partition(":")[0]) for cell in cells) < 24:
            return None
    try:
        return pd.to_timedelta(cells)
    except (ValueError, OverflowError):
        return None
