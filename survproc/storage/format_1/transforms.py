"""What stateful transforms learned, which the release kept as the attributes of Patsy's objects."""

from typing import Any

import numpy as np

from survproc.storage.state import State


def from_patsy_attributes(attributes: dict[str, Any]) -> State:
    """The state of a transform, which is known by the names of its attributes.

    Raises ValueError if they cannot be converted.
    """
    try:
        with np.errstate(all="ignore"):
            return _converted(attributes)
    except (TypeError, ArithmeticError) as error:
        raise ValueError(f"the attributes of a transform are malformed ({error})") from None


def _converted(attributes: dict[str, Any]) -> State:
    names = set(attributes)
    if names == {"_sum", "_count"}:
        mean = _flat_array(attributes["_sum"]) / float(attributes["_count"])
        return {"function": "center", "mean": mean.astype(float)}
    if names == {"current_n", "current_mean", "current_M2"}:
        count = int(attributes["current_n"])
        variance = _flat_array(attributes["current_M2"]) / count
        return {
            "function": "standardize",
            "mean": _flat_array(attributes["current_mean"]).astype(float),
            "variance": variance.astype(float),
            "count": count,
        }
    if names == {"_degree", "_all_knots"}:
        return {
            "function": "bs",
            "knots": _flat_array(attributes["_all_knots"]).astype(float),
            "degree": int(attributes["_degree"]),
        }
    if names == {"_name", "_cyclic", "_all_knots", "_constraints"}:
        return {
            "function": "cc" if attributes["_cyclic"] else "cr",
            "knots": _flat_array(attributes["_all_knots"]).astype(float),
            "constraints": _constraint_matrix(attributes["_constraints"]),
        }
    if names == {"_constraints"}:
        return {"function": "te", "constraints": _constraint_matrix(attributes["_constraints"])}
    return {"function": "other", "attributes": dict(attributes)}


def _flat_array(value: object) -> np.ndarray:
    if not isinstance(value, np.ndarray | np.generic | float):
        raise TypeError(f"{type(value).__name__} in place of an array")
    return np.ravel(value)


def _constraint_matrix(value: Any) -> np.ndarray | None:
    return None if value is None else _flat_array(value).astype(float).reshape(np.shape(value))
