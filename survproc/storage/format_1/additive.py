"""The additive model's ``LeastSquares``, which held its estimates and its rows together.

For a Dask table those rows are stand-ins with the moments of the real ones, each at risk in a single
slot. A ``PartitionedSolution`` is such a solution whose sandwich needed the table itself.
"""

import numpy as np

from survproc.storage.format_1.records import Record
from survproc.storage.state import Damaged, State

_COLUMNS = ("names", "order", "n_strata", "n_varying", "to_original", "estimable", "has_offset")
# Stand-in rows take about as much room as the Gram matrices that they stand for.
_MAX_GROWTH = 64


def _event_slots(solution: Record) -> np.ndarray:
    """The slot of each event, in the order of the rows."""
    risk = solution["risk"]
    return risk["last"][np.flatnonzero(risk["event"])] - 1


def _present(solution: Record) -> np.ndarray:
    """Whether anyone is at risk, shape (slots, strata). The first columns of u mark the strata."""
    risk = solution["risk"]
    size = len(risk["times"])
    if solution["columns"]["n_strata"] == 1:
        return np.ones((size, 1), dtype=bool)
    u = solution["pieces"]["u"]
    if solution["steps"].shape != (size, u.shape[1]):
        raise Damaged("the steps of an additive model do not match its rows")
    row, stratum = np.nonzero(u[:, : solution["columns"]["n_strata"]])
    changes = np.zeros((size + 1, min(solution["columns"]["n_strata"], u.shape[1])), dtype=np.intp)
    np.add.at(changes, (risk["first"][row], stratum), 1)
    np.add.at(changes, (risk["last"][row], stratum), -1)
    return changes.cumsum(axis=0)[:size] > 0


def _increments(solution: Record) -> State:
    times = solution["risk"]["times"]
    slots = _event_slots(solution)
    # An event that was skipped has no gain.
    counted = np.unique(slots[solution["gain"].any(axis=1)])
    return {
        **solution.pick("used", "elapsed", "steps", "shared", "gamma_inverse", "max_time"),
        "columns": solution["columns"].pick(*_COLUMNS),
        "times": times,
        "present": _present(solution),
        "event_slots": counted,
        "skipped_times": times[np.setdiff1d(slots, counted)],
    }


def _pieces(pieces: Record) -> State:
    grid = pieces["grid"]
    times = np.array(grid["times"], dtype=float)
    # A point that was added for the origin must come before an event at time zero.
    if len(times) > 1 and times[0] == times[1]:
        times[0] = -1.0
    return {
        "start": None if grid["start"] is None else times[grid["start"]],
        "stop": times[grid["stop"]],
        **pieces.pick("event", "u", "weights", "precision"),
    }


def _require_shapes(solution: Record) -> None:
    """Arrays of other shapes could multiply out to far more than the file holds."""
    pieces = solution["pieces"]
    risk = solution["risk"]
    flat = [pieces["weights"], *risk.pick("times", "first", "last", "event").values()]
    flat += [ends for ends in pieces["grid"].fields.values() if ends is not None]
    matrices = [pieces["u"], solution["gain"], solution["gamma_gain"]]
    if any(array.ndim != 1 for array in flat) or any(array.ndim != 2 for array in matrices):
        raise Damaged("the arrays of an additive model have the wrong shapes")
    if not len(solution["gain"]) == len(solution["gamma_gain"]) == np.count_nonzero(risk["event"]):
        raise Damaged("the gains of an additive model do not match its events")


def variances_state(solution: Record) -> State:
    _require_shapes(solution)
    state = {"increments": _increments(solution)}
    if solution.name == "PartitionedSolution":
        return state | {"kind": "additive pointwise variances", "covariances": None}
    pieces = solution["pieces"]
    if solution["units"] is not None:
        sandwich = {"pieces": _pieces(pieces), "units": solution["units"]}
        return state | {"kind": "additive sandwich variances", **sandwich}
    # An event of weight w adds w gain gain' to the variance.
    root = np.sqrt(pieces["weights"][np.flatnonzero(solution["risk"]["event"])])[:, None]
    return state | {
        "kind": "additive martingale variances",
        "slot": _event_slots(solution),
        "gain": solution["gain"] * root,
        "gamma_gain": solution["gamma_gain"] * root,
    }


def _gram_inverses(solution: Record) -> np.ndarray:
    """(X'WX)⁻¹ at each slot of a solution on stand-in rows; zero where the slot is not used."""
    risk = solution["risk"]
    size = len(risk["times"])
    p = solution["gain"].shape[1]
    x = solution["pieces"]["u"][:, :p]
    if size * p * p > _MAX_GROWTH * x.size + (1 << 20):
        raise Damaged("an additive model has too few rows for its times")

    # X'WX = Σ w x x' over the rows of the slot
    weighted = x * solution["pieces"]["weights"][:, None]
    grams = np.zeros((size, p, p))
    for j in range(p):
        np.add.at(grams[:, j], risk["last"] - 1, weighted[:, j, None] * x)

    # An empty stratum has a row and a column of zeros, which the inverse keeps.
    slot, stratum = np.nonzero(~_present(solution))
    grams[slot, stratum, stratum] = 1.0
    used = np.flatnonzero(solution["used"])
    inverses = np.zeros_like(grams)
    inverses[used] = np.linalg.inv(grams[used])
    inverses[slot, stratum, stratum] = 0.0
    return inverses


def sums_state(fit: Record) -> State:
    """What stands for the rows of a fit to a Dask table."""
    cumulative, averages = fit["_known"]
    return {
        "variances": variances_state(fit["_solution"]),
        "gram_inverses": _gram_inverses(fit["_solution"]),
        "cumulative_se": cumulative["_se"],
        "average_effects": averages[["mean effect", "se"]].to_numpy(),
    }
