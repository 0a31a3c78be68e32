"""Curves, with the errors of their jumps or the function behind them."""

import numpy as np

from survproc.storage.format_1.additive import variances_state
from survproc.storage.format_1.records import Record
from survproc.storage.format_1.sources import source_state
from survproc.storage.state import Damaged, State

_DIST_BY_TITLE = {
    "Exponential": "exponential",
    "Weibull": "weibull",
    "Lognormal": "lognormal",
    "Log-logistic": "loglogistic",
    "Gamma": "gamma",
    "Generalized gamma": "gengamma",
    "Normal": "normal",
    "Logistic": "logistic",
    "Extreme-value": "extreme",
}
# Sums of quarters are exact, and a group has at most two stand-ins for each of its rows.
_STAND_IN_SHARE = 0.25


def family_state(family: Record) -> State:
    if family.name == "PiecewiseFamily":
        return {"dist": "piecewise", **family.pick("cuts", "knots", "basis")}
    return {"dist": _DIST_BY_TITLE[family["title"]]}


def form_state(form: Record) -> State:
    return form.pick("dist", "origin", "stretch", "bound")


def _row_counts(followup: Record) -> np.ndarray:
    """How many rows each row of a follow-up counts for.

    For a Dask table its rows are stand-ins, and only each group's total is known. Any positive
    counts with those totals give the same answers, so the first of a group takes what is left.
    """
    group = followup["group"]
    if followup["rows"] is None:
        return np.ones(len(group))
    _, first, stand_ins = np.unique(np.ravel(group), return_index=True, return_counts=True)
    counts = np.full(len(group), _STAND_IN_SHARE)
    counts[first] += np.ravel(followup["rows"]) - _STAND_IN_SHARE * stand_ins
    return counts


def _follow_up(followup: Record) -> State:
    weights = followup["weights"]
    if weights.shape != followup["event"].shape:
        raise Damaged("the events of a curve do not match its rows")
    moves = {"group": followup["group"], "weight": weights, "rows": _row_counts(followup)}
    return {
        "entries": None if followup["start"] is None else moves | {"time": followup["start"]},
        "exits": moves | {"time": followup["stop"]},
        "events": weights * followup["event"],
    }


def _layout(jumps: Record) -> State:
    layout = jumps["layout"]
    return {"points": layout["points"]["offsets"], **layout.pick("real", "row", "slot")}


def _baseline_jumps(jumps: Record) -> State:
    return {"layout": _layout(jumps), **jumps.pick("hazard", "hazard_se", "score")}


def _errors(errors: Record, points: np.ndarray) -> State:
    match errors.name:
        case "IndependentJumps":
            return {"kind": "independent jumps", "points": points, **errors.pick("variance")}
        case "CorrelatedJumps":
            return {"kind": "correlated jumps", "points": points, **errors.pick("root")}
        case "ClusteredJumps":
            return {
                "kind": "clustered jumps",
                "points": points,
                "time": errors["risk"]["times"],
                **errors["risk"].pick("first", "last", "event"),
                **errors.pick("gain", "hazard", "weights", "curve", "cluster"),
            }
        case "PredictedJumps":
            slopes = errors.pick("x", "hazard_slope", "root")
            return {"kind": "Cox jumps", **_baseline_jumps(errors), **slopes}
        case "AgedJumps":
            shape = len(errors["shifts"]), len(errors["layout"]["row"])
            shifts = np.array(errors["shifts"], dtype=float).reshape(shape)
            return {"kind": "accelerated jumps", **_baseline_jumps(errors), "shifts": shifts}
        case "CoefficientJumps":
            return {
                "kind": "additive coefficient jumps",
                "variances": variances_state(errors["events"]["solution"]),
                **errors.pick("directions"),
            }
        case "PredictedSteps":
            return {
                "kind": "additive predicted jumps",
                "variances": variances_state(errors["events"]["solution"]),
                "layout": _layout(errors),
                **errors.pick("u", "raw"),
            }
    raise errors.unexpected()


def _paths(function: Record) -> State:
    course = function["course"]
    return {
        "design": {"x": course["x"], "scale_x": course["s"], "offset": course["offset"]},
        "stretches": function["stretches"].pick("curve", "begin", "stop", "broken"),
    }


def _function(function: Record) -> State:
    match function.name:
        case "ParametricSurvival":
            return {
                "kind": "parametric survival",
                **family_state(function["family"]),
                **_paths(function),
                **function.pick("params", "root", "alpha", "conf_type"),
            }
        case "PosteriorSurvival":
            return {
                "kind": "posterior survival",
                "family": family_state(function["family"]),
                **_paths(function),
                **function.pick("draws", "alpha"),
            }
        case "Reliability":
            return {
                "kind": "reliability",
                "form": form_state(function["form"]),
                **function["uncertainty"].pick("theta", "cov"),
                **function.pick("alpha"),
            }
        case "Smoother":
            return {
                "kind": "smoothed rates",
                "curves": _curves(function["curves"]),
                **function.pick("jumps", "low", "high", "bandwidth"),
            }
    raise function.unexpected()


def _curves(curves: Record) -> State:
    """All but the rows that the curves were counted from."""
    points = curves["_points"]["offsets"]
    limits = curves["_limits"]
    state = {
        "kind": "step curves",
        **curves.pick("alpha", "conf_type", "_title", "_quantity", "_facts", "_time_unit"),
        **curves.pick("_time", "_estimate", "_se", "_end", "_counts"),
        "shape": curves["_kind"],
        "labels": list(curves["_labels"]),
        "points": points,
        "limits": None if limits is None else dict(zip(("lower", "upper"), limits, strict=True)),
        "follow_up": curves["_followup"] and _follow_up(curves["_followup"]),
        "errors": curves["_errors"] and _errors(curves["_errors"], points),
    }
    if curves.name == "ContinuousCurves":
        return state | {"kind": "continuous curves", "function": _function(curves["_function"])}
    return state


def curves_state(curves: Record) -> State:
    state = _curves(curves)
    if curves["_sample"] is not None:
        state["counted_from"] = {
            "kind": "counted rows",
            "data": source_state(curves["_sample"]),
            "alpha": curves["alpha"],
            "robust": curves["_errors"] is None or curves["_errors"].name != "IndependentJumps",
        }
    return state
