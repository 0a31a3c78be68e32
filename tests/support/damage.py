"""Seeded damage to saved files of any format, and what a user then does with them."""

import copy
import io
import json
import time
import warnings
from contextlib import suppress

import matplotlib.pyplot as plt
import numpy as np

import survproc as sp
from support.archives import MANIFEST, members, packed, places
from support.uses import uses

ODD_VALUES = [
    *(None, True, False, "", "x", "Popen", [], {}, [[]], [None], ["x", "x"], {"kind": "cox"}),
    *(0, 1, -1, 2, 7, 10**6, 2**31 - 1, 10**18, 10**400, 0.5, -0.5, 1e308, -1e308, 1e-320),
    {"$": "float", "text": "nan"},
    {"$": "float", "text": "inf"},
    {"$": "range", "ends": [0, 2**31 - 1, 1], "name": None},
    {"$": "unknown"},
]
ODD_FLOATS = [np.nan, np.inf, -np.inf, 0.0, -1.0, 1e308, -1e308, 1e-320, 1e6]
ODD_INTEGERS = [0, 1, -1, 2, 100, 2**31, 2**62]
DTYPES = ["<f8", "<f4", "<f2", "<i8", "|i1", "<u8", "|u1", "|b1", "<M8[ns]", "<m8[s]", "|O", "<c16"]
# What is quick enough to try on every file that loads.
USES = ("print", "to_frame", "predict", "residuals", "at", "quantile", "restricted_mean", "plot")
USES += ("baseline", "cumulative", "curves", "reliability", "mean_events", "bounds", "events")


def _edit_value(tree, contents, rng):
    spots = list(places(tree))
    where, container, key = rng.choice(spots)
    action = rng.choice(["delete", "odd", "odd", "swap", "alike", "add", "repeat"])
    if action == "delete":
        del container[key]
    elif action == "odd":
        container[key] = copy.deepcopy(rng.choice(ODD_VALUES))
    elif action in ("swap", "alike"):
        if action == "alike":
            spots = [spot for spot in spots if type(spot[1][spot[2]]) is type(container[key])]
        _, other, other_key = rng.choice(spots)
        mine = copy.deepcopy(container[key])
        container[key] = copy.deepcopy(other[other_key])
        other[other_key] = mine
    elif isinstance(container, dict):
        container["unknown"] = 1
    else:
        container.append(copy.deepcopy(container[key]))
    return f"{action} at {where}"


def _array_spots(tree):
    """Where arrays are described: by a dict in format 2, and by a node in format 1."""
    for where, container, key in places(tree):
        item = container[key]
        if isinstance(item, dict) and item.get("$") == "array":
            yield where, item, ("number", "dtype", "shape")
        elif isinstance(item, list) and len(item) == 4 and item[0] == "array":
            yield where, item, (1, 2, 3)


def _changed(array, rng):
    action = rng.choice(["one", "one", "all", "reverse", "shorter", "longer", "flat", "dtype"])
    if action in ("one", "all") and array.size:
        odd = np.array(rng.choice(ODD_FLOATS if array.dtype.kind == "f" else ODD_INTEGERS))
        array = array.copy()
        array.flat[rng.randrange(array.size) if action == "one" else slice(None)] = odd.astype(
            array.dtype
        )
        return array, f"{action} {odd}"
    if action == "dtype":
        return array.astype(rng.choice(DTYPES[:-2])), action
    if action == "flat" or not array.ndim:
        return rng.choice([array.ravel(), array.T, array[..., None]]), action
    axis = rng.randrange(array.ndim)
    length = array.shape[axis]
    positions = {
        "shorter": range(rng.choice([0, 1, length - 1]) if length else 0),
        "longer": [*range(length)] * 2,
    }.get(action, range(length)[::-1])
    return array.take(np.array(positions, dtype=int), axis), action


def _edit_array(tree, contents, rng):
    spots = list(_array_spots(tree))
    if not spots:
        return _edit_value(tree, contents, rng)
    where, item, (number, dtype, shape) = rng.choice(spots)
    name = f"arrays/{item[number]}"
    if rng.random() < 0.05:
        item[dtype] = rng.choice(DTYPES)
        return f"relabelled {where}"
    if rng.random() < 0.05:
        contents[name] = b""
        item[shape] = rng.choice([[0, 2**31 - 1], [2**31 - 1, 0]])
        return f"hollow {where}"
    array, action = _changed(np.frombuffer(contents[name], item[dtype]).reshape(item[shape]), rng)
    contents[name] = array.tobytes()
    item[dtype] = array.dtype.str
    item[shape] = list(array.shape)
    return f"{action} in {where}"


def damaged(whole, rng):
    """The bytes of a file with one fault, and a description of the fault."""
    if rng.random() < 0.08:
        at = rng.randrange(len(whole))
        rest = rng.choice([b"", rng.randbytes(1) + whole[at + 1 :], whole[at + 9 :]])
        return whole[:at] + rest, f"bytes at {at}"
    contents = members(io.BytesIO(whole))
    tree = json.loads(contents[MANIFEST])
    with warnings.catch_warnings(action="ignore"):
        fault = rng.choice([_edit_value, _edit_array])(tree, contents, rng)
    contents[MANIFEST] = json.dumps(tree)
    return packed(contents), fault


def _use(result):
    for name, use in uses(result).items():
        if name.partition("(")[0] in USES or name.startswith("predict"):
            with suppress(sp.DataError):
                found = use()
                if isinstance(found, sp.Curves) and "(" not in name:
                    repr(found)
                    found.at([1, 3])


def open_and_use(path):
    """Whether the file opens, and the seconds taken. Any error but a DataError gets out."""
    began = time.process_time()
    # Absurd numbers in a well-formed file may overflow.
    with warnings.catch_warnings(action="ignore"):
        try:
            result = sp.load(path)
        except sp.DataError:
            return False, time.process_time() - began
        try:
            _use(result)
        finally:
            plt.close("all")
    return True, time.process_time() - began
