"""The register of simulation studies, and the kinds of table that they fill."""

import inspect
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

STUDIES = {}


@dataclass(frozen=True)
class Coverage:
    """Each line is (error in standard errors, or NaN for a band; whether the truth was covered)."""

    name: str = "coverage"
    page: str = "simulations.md"
    header = ("Interval", "Samples", "Bias (standard errors)", "Coverage (%)")
    sizes = (1000, 2000)

    def rates(self, outcomes):
        return {line: np.mean([o[line][1] for o in outcomes]) for line in outcomes[0]}

    def off_target(self, outcomes):
        return [line for line, rate in self.rates(outcomes).items() if not 0.93 <= rate <= 0.97]

    def rows(self, study, outcomes):
        rows = []
        for line, rate in self.rates(outcomes).items():
            bias = np.mean([outcome[line][0] for outcome in outcomes])
            shown = "" if np.isnan(bias) else f"{bias:+.2f}"
            rows.append([f"{study}: {line}", str(len(outcomes)), shown, f"{100 * rate:.1f}"])
        return rows


@dataclass(frozen=True)
class Rejections:
    """Each line is a p-value, and a column of the table. ``nominal`` is None for power."""

    name: str
    columns: tuple
    nominal: float | None
    page: str = "simulations.md"
    sizes = (1000, 3000, 10_000)

    @property
    def header(self):
        return ("Model and data", "Samples", *self.columns)

    def rates(self, outcomes):
        return {
            line: np.mean([o[line] <= 0.05 for o in outcomes if line in o]) for line in outcomes[0]
        }

    def off_target(self, outcomes):
        rates = self.rates(outcomes) if self.nominal else {}
        return [line for line, rate in rates.items() if not 0.035 <= rate <= 0.065]

    def rows(self, study, outcomes):
        counts = {line: sum(line in outcome for outcome in outcomes) for line in outcomes[0]}
        fewest = min(counts.values())
        cells = {
            line: f"{100 * rate:.1f}" + f" ({counts[line]})" * (counts[line] > fewest)
            for line, rate in self.rates(outcomes).items()
        }
        return [[study, str(fewest), *(cells.get(column, "") for column in self.columns)]]


@dataclass(frozen=True)
class Study:
    """A run stops at the first of ``sizes`` at which every line is on target."""

    name: str
    function: Callable
    table: object
    sizes: tuple

    def draw(self, sample, lines=None):
        """A function that takes ``lines`` can save time by computing only those."""
        rng = np.random.default_rng([zlib.crc32(self.name.encode()), sample])
        selective = "lines" in inspect.signature(self.function).parameters
        return self.function(rng, lines=lines) if selective else self.function(rng)


def study(name, table, sizes=None):
    def register(function):
        STUDIES[name] = Study(name, function, table, sizes or table.sizes)
        return function

    return register


def covers(row, truth):
    """One line of a coverage study, from a row with estimate, se, lower and upper."""
    row = row.iloc[0] if row.ndim == 2 else row
    return (row["estimate"] - truth) / row["se"], row["lower"] <= truth <= row["upper"]


def band_covers(band, truth, curve=None):
    """Whether a continuous true curve stays in a step band, on both sides of every step."""
    points = band.to_frame()
    points = points[points["curve"] == (band.labels[0] if curve is None else curve)]
    points = points.assign(until=points["time"].shift(-1)).dropna(subset=["lower", "until"])
    values = np.array([truth(points[end].to_numpy()) for end in ("time", "until")])
    return np.nan, bool(
        ((points["lower"].to_numpy() <= values) & (values <= points["upper"].to_numpy())).all()
    )
