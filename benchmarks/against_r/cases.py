"""Tiny awkward data sets, each with the options of one analysis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

# The analyses take turns in this order.
ROTATION = ("curves", "cox", "aft", "aalen", "cox", "logrank", "curves", "cox", "aft", "turnbull")


@dataclass(frozen=True)
class Case:
    """``options`` go to both programs. ``weights`` is "none", "whole" or "fractional"."""

    number: int
    analysis: str
    data: pd.DataFrame
    options: dict[str, Any]

    @property
    def used(self) -> pd.DataFrame:
        """The rows of positive weight, which are all that R is given."""
        return self.data[self.data["w"] > 0]

    def for_r(self) -> dict[str, Any]:
        columns = self.used.astype(object).where(self.used.notna(), None).to_dict("list")
        return {"analysis": self.analysis, "data": columns, **self.options}


def _times(rng: np.random.Generator, n: int, *, positive: bool) -> np.ndarray:
    if rng.random() < 0.3:
        return np.round(rng.exponential(3, n) + 0.01, 2)
    earliest = 1 if positive or rng.random() < 0.6 else 0
    return 1.0 * rng.integers(earliest, rng.integers(3, 9), n)


def _events(rng: np.random.Generator, time: np.ndarray, group: np.ndarray) -> np.ndarray:
    event = rng.random(len(time)) < 0.7
    pattern = rng.choice(["any", "all", "one", "last", "group"], p=[0.5, 0.15, 0.08, 0.15, 0.12])
    if pattern == "all":
        event[:] = True
    elif pattern == "one":
        event = np.arange(len(time)) == 0
    elif pattern == "last":
        event[time == time.max()] = True
    elif pattern == "group":
        event[group == 0] = False
    return 1 * event


def _weights(rng: np.random.Generator, n: int, kind: str) -> np.ndarray:
    if kind == "none":
        return np.ones(n)
    weights = 1.0 * rng.integers(1, 4, n)
    if kind == "fractional":
        weights = rng.integers(0, 3, n) + rng.choice([0.1, 0.3, 0.7], n)
    # The first two rows always stay.
    weights[2:] *= rng.random(n - 2) > 0.1
    return weights


def _rows(rng: np.random.Generator, analysis: str, options: dict[str, Any]) -> pd.DataFrame:
    n = rng.integers(2 if analysis == "curves" else 4, 17)
    time = _times(rng, n, positive=options["entry"] or analysis in ("aft", "turnbull"))
    group = rng.integers(0, rng.integers(2, 4), n)
    event = _events(rng, time, group)
    # Short stays leave gaps in which nobody is at risk.
    start = np.maximum(time - rng.choice([1, 2, 3, 20], n), 0.0)
    # An interval is open below, open above, closed, or a single time.
    lower = np.where(rng.random(n) < 0.15 * event, np.nan, time)
    upper = np.where(event, time + rng.choice([0, 1, 2], n), np.nan)
    return pd.DataFrame(
        {
            "start": np.round(start, 2),
            "time": time,
            "event": event,
            "lower": lower,
            "upper": np.round(upper, 2),
            "g": group,
            "x": np.round(rng.normal(size=n), rng.choice([0, 2])),
            "z": 1 * (group > 0),
            "s": rng.choice(3, n, p=[0.6, 0.3, 0.1]),
            "o": np.round(rng.normal(0, 0.5, n), 2),
            "w": _weights(rng, n, options["weights"]),
            "c": rng.integers(0, rng.integers(2, 7), n),
        }
    )


def make_case(seed: int, number: int) -> Case:
    rng = np.random.default_rng([seed, number])
    analysis = ROTATION[number % len(ROTATION)]

    def pick(*choices: object) -> Any:
        return choices[rng.integers(len(choices))]

    options = {
        "entry": analysis not in ("aft", "turnbull") and pick(False, False, True),
        "weights": pick("none", "none", "whole", "fractional"),
        "cluster": analysis != "turnbull" and pick(False, False, True),
        "conf_type": pick("log", "log-log", "plain"),
        "terms": pick("x", "z", "x + z"),
        "strata": analysis in ("cox", "logrank") and pick(False, False, True),
        "offset": analysis in ("cox", "aft") and pick(False, False, True),
        "ties": pick("efron", "efron", "breslow", "breslow", "exact"),
        "transform": pick("km", "rank", "identity"),
        "rho": pick(0, 0, 1, 0.5),
        "dist": pick("weibull", "exponential", "lognormal", "loglogistic", "normal", "logistic"),
        "interval": analysis == "turnbull" or (analysis == "aft" and pick(False, True)),
    }
    is_exact = analysis == "cox" and options["ties"] == "exact"
    if is_exact or (analysis == "logrank" and options["rho"]):
        # R has no weighted or robust form of these.
        options |= {"weights": "none", "cluster": False}
    if analysis == "logrank":
        # survdiff takes neither weights nor delayed entry; the robust score test of coxph does.
        options["cluster"] |= options["weights"] == "whole"
    options["robust"] = options["cluster"] or options["weights"] == "fractional"
    if analysis == "logrank" and not options["robust"]:
        options["entry"] = False

    data = _rows(rng, analysis, options)
    options["horizon"] = float(data["time"].median() + 0.5)
    options["given"] = float(data["time"].iloc[0] - pick(0.0, 0.005))
    options["times"] = np.unique(data.loc[data["w"] > 0, "time"]).tolist()
    options["grid"] = np.unique(data[["time", "upper"]].fillna(0.0)).tolist()
    return Case(number, analysis, data, options)
