"""Data and comparisons shared by the tests."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import survproc as sp

REFERENCE = Path(__file__).parent / "reference"


@cache
def _answers(topic):
    return json.loads((REFERENCE / f"{topic}.json").read_text())


def r_cases(topic, section):
    """Run a test once for each of R's stored answers."""
    answers = _answers(topic)[section]
    names = ["-".join(map(str, answer["case"].values())) for answer in answers]
    return pytest.mark.parametrize("r", answers, ids=names)


@cache
def prepared(name):
    """A bundled data set with the columns that reference/generate.R adds."""
    data = sp.datasets.load(name)
    i = np.arange(1, len(data) + 1)
    if name == "pbc":
        data["status"] = data["death"]
    if name == "springs":
        data = data.assign(time=data["cycles"], status=data["failed"])
    if "start" in data:
        data = data.assign(time=data["stop"], status=data["event"])
    else:
        data = data.assign(start=np.floor(data["time"] * (3 * i % 7) / 10), id=i // 3)
    return data.assign(
        whole=1 + i % 3,
        fractional=0.5 + 7 * i % 10 / 6,
        shift=np.sin(i) / 3,
        half=i // 2 % 2,
        third=i // 5 % 3,
    )


def data_options(case):
    weights = case.get("weights", "none")
    return {
        "weights": None if weights == "none" else weights,
        "cluster": "id" if case.get("cluster") else None,
    }


def fingerprint(values):
    values = np.asarray(values, dtype=float)
    return (2 + np.cos(np.arange(1.0, len(values) + 1) ** 2)) @ values


def close(actual, expected, rtol=1e-8, atol=1e-12):
    actual, expected = (np.ravel(np.array(values, dtype=float)) for values in (actual, expected))
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol)


def upper_triangle(matrix):
    """In R's column order."""
    return np.asarray(matrix)[np.tril_indices(len(matrix))]


def random_rows(seed, n=60, *, tied=True):
    """Rows with delayed entry, two strata, three groups, weights and clusters."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    start = rng.uniform(0, 4, n) * (rng.random(n) < 0.5)
    stop = start + rng.exponential(6 * np.exp(-0.5 * x))
    if tied:
        start, stop = np.floor(start), np.ceil(stop)
    return pd.DataFrame(
        {
            "start": start,
            "stop": stop,
            "event": (rng.random(n) < 0.75).astype(int),
            "x": x,
            "z": z,
            "s": np.arange(n) % 2,
            "g": np.array(["a", "b", "c"])[np.arange(n) % 3],
            "w": rng.integers(1, 4, n),
            "family": rng.integers(0, n // 3, n),
            "id": np.arange(n),
        }
    )


def numerical_gradient(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in steps])


def interval_data(name):
    """Real interval-censored rows, stored beside R's answers."""
    stored = {answer["case"]["data"]: answer for answer in _answers("aft")["turnbull"]}
    return pd.DataFrame(stored[name]["rows"], dtype=float)
