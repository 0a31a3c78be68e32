"""The result of a check of fit."""

from typing import Any

import pandas as pd

from survproc.data.tables import listing
from survproc.errors import DataError
from survproc.results.base import Result, result
from survproc.results.charts import Panel, draw
from survproc.results.summary import Summary

OVERALL = "GLOBAL"


@result
class Check(Result):
    """A test of fit with its picture.

    Attributes
    ----------
    table : DataFrame
        A row for each term or group, with its statistic and pvalue, then "GLOBAL" for all at once.
    pvalue : float
        That of the last row.
    notes : tuple of str
        What limits the test on these data.
    """

    notes: tuple[str, ...]
    _title: str
    _facts: tuple[str, ...]
    _table: pd.DataFrame

    @property
    def _content(self) -> tuple[pd.DataFrame, dict[str, Panel]]:
        """The observed curves as a table, and the panels by name."""
        raise NotImplementedError

    @property
    def table(self) -> pd.DataFrame:
        return self._table.copy()

    @property
    def pvalue(self) -> float:
        return float(self._table["pvalue"].iloc[-1])

    def to_frame(self) -> pd.DataFrame:
        """The observed curves, tidy."""
        return self._content[0].copy()

    def plot(self, which: str | None = None, *, ax: Any = None) -> Any:
        """Draw every panel, or the one named. Returns the Axes of one, or the Figure of several."""
        panels = self._content[1]
        if which is not None and which not in panels:
            raise DataError(f"There is no panel {which!r}, only {listing(list(panels), 20)}.")
        return draw(list(panels.values()) if which is None else [panels[which]], ax)

    def summary(self) -> Summary:
        return Summary(self._title, list(self._facts), [self.table], list(self.notes))


@result
class ProcessCheck(Check):
    _frame: pd.DataFrame
    _panels: dict[str, Panel]

    @property
    def _content(self) -> tuple[pd.DataFrame, dict[str, Panel]]:
        return self._frame, self._panels
