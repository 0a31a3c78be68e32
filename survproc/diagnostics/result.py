"""The result of a check of fit."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from survproc.data.tables import listing
from survproc.engine.arrays import Array
from survproc.errors import DataError
from survproc.plotting.shapes import Panel, Series
from survproc.results.base import Result, refuse_without_rows, result
from survproc.results.charts import draw
from survproc.results.summary import Summary, format_pvalue
from survproc.storage.state import Fields, State

if TYPE_CHECKING:
    from survproc.results.charts import Canvas, Drawn

OVERALL = "GLOBAL"


class Content(NamedTuple):
    """The observed curves as a table, and the panels by name."""

    frame: pd.DataFrame
    panels: dict[str, Panel]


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

    # What limits the test, and remarks on rows of its table that could not be tested.
    _limits: tuple[str, ...]
    _untestable: tuple[str, ...] = ()
    _title: str
    _facts: tuple[str, ...]
    _table: pd.DataFrame

    @property
    def _content(self) -> Content:
        raise NotImplementedError

    @property
    def notes(self) -> tuple[str, ...]:
        return self._limits + self._untestable

    @property
    def table(self) -> pd.DataFrame:
        return self._table.copy()

    @property
    def pvalue(self) -> float:
        return float(self._table["pvalue"].iloc[-1])

    def to_frame(self) -> pd.DataFrame:
        """The observed curves, tidy."""
        return self._content.frame.copy()

    @property
    def _panel_names(self) -> list[str]:
        return [name for row in self._table.index for name in self._panels_of(row)]

    def _panels_of(self, row: str) -> list[str]:
        """The panels that belong to a row of the table."""
        return [row]

    def plot(self, which: str | None = None, *, ax: "Canvas" = None) -> "Drawn":
        """Draw every panel, or those of one name. Returns the Axes of one, or the Figure of several."""
        panels = self._content.panels
        names = list(panels) if which is None else self._panels_of(which)
        if not all(isinstance(name, str) and name in panels for name in names):
            raise DataError(f"There is no panel {which!r}, only {listing(list(panels), 20)}.")
        return draw([panels[name] for name in names], ax)

    def summary(self) -> Summary:
        return Summary(self._title, list(self._facts), [self.table], list(self.notes))

    def _state(self, *, rows: bool) -> State:
        refuse_without_rows("The picture of a check", rows)
        return {
            "title": self._title,
            "facts": list(self._facts),
            "table": self._table,
            "limits": list(self._limits),
            "untestable": list(self._untestable),
        }

    @staticmethod
    def _shared_fields(fields: Fields, *columns: str) -> dict[str, Any]:
        table = fields.frame("table", ("statistic", "pvalue", *columns))
        named = all(isinstance(name, str) for name in table.index)
        fields.require(len(table) and named, "table", "has no named rows")
        return {
            "_title": fields.text("title"),
            "_facts": fields.texts("facts"),
            "_table": table,
            "_limits": fields.texts("limits"),
            "_untestable": fields.texts("untestable"),
        }


@result
class ProcessCheck(Check, kind="process check"):
    """Observed curves at ``_x``; simulated ones at its ``_grid``; a posterior's ``_spread``."""

    # What x is called in the table and on the plot, and what the curves measure.
    _axes: tuple[str, str, str]
    _x: Array
    _values: Array
    _grid: Array
    _cloud: Array
    _spread: Array | None
    # Whether the curves move between their points, as under a continuous intensity.
    _continuous: bool

    def _panel(self, j: int) -> Panel:
        place, axis, quantity = self._axes
        x = self._x
        row = self._table.iloc[j]
        first = 0.0 if place == "time" else x[0]
        bounds = np.tile([-row["bound"], row["bound"]], (2, 1))
        if self._spread is None:
            stepped = not self._continuous
            behind = Series("cloud", x[self._grid], self._cloud[..., j].T, stepped=stepped)
        else:
            behind = Series("band", x, self._spread[..., j].T)
        observed = Series(
            "line" if self._continuous else "steps",
            np.append(first, x),
            np.append(0.0, self._values[:, j]),
        )
        layers = [Series("guide", np.array([first, x[-1]]), bounds), behind, observed]
        title = f"{row.name} (p = {format_pvalue(row['pvalue'])})"
        # A skewed covariate would crowd the picture into one corner.
        skewed = place == "value" and x[0] > 0 and x[-1] > 50 * x[0]
        return Panel(axis, quantity, layers, title, log_x=skewed)

    @cached_property
    def _content(self) -> Content:
        points, count = self._values.shape
        place, _, _ = self._axes
        names = self._table.index[:count]
        bounds = np.repeat(self._table["bound"].to_numpy()[:count], points)
        columns = {
            "curve": names.repeat(points),
            place: np.tile(self._x, count),
            "estimate": self._values.T.ravel(),
            "lower": -bounds,
            "upper": bounds,
        }
        if self._spread is not None:
            lower, upper = self._spread
            columns["posterior_lower"] = lower.T.ravel()
            columns["posterior_upper"] = upper.T.ravel()
        panels = {name: self._panel(j) for j, name in enumerate(names)}
        return Content(pd.DataFrame(columns), panels)

    def _state(self, *, rows: bool) -> State:
        return super()._state(rows=rows) | {
            "axes": list(self._axes),
            "x": self._x,
            "observed": self._values,
            "grid": self._grid,
            "simulated": self._cloud,
            "spread": self._spread,
            "continuous": bool(self._continuous),
        }

    @classmethod
    def _from_state(cls, fields: Fields) -> "ProcessCheck":
        shared = cls._shared_fields(fields, "bound")
        x = fields.finite("x", None)
        values = fields.floats("observed", len(x), None)
        count = values.shape[1]
        fields.require(
            len(x) and 0 < count <= len(shared["_table"]), "observed", "does not match the table"
        )
        grid = fields.codes("grid", len(x), None)
        place, axis, quantity = fields.texts("axes", 3)
        return cls(
            **shared,
            _axes=(place, axis, quantity),
            _x=x,
            _values=values,
            _grid=grid,
            _cloud=fields.floats("simulated", None, len(grid), count),
            _spread=fields.floats("spread", 2, len(x), count) if fields.has("spread") else None,
            _continuous=fields.flag("continuous"),
        )
