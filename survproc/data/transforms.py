"""What a stateful transform learns from the data, kept as plain numbers.

``center(x)`` must subtract the mean of the fitted rows from new rows too, and ``bs(x, df=4)`` must
reuse its knots. The state is a dict whose ``"function"`` says which other fields it has:

===========  ==============================================================================
center       ``mean``: one for each column of x
standardize  ``mean`` and ``variance`` (with divisor ``count``) for each column; ``count``
bs           ``degree``; ``knots``: ascending, each boundary repeated degree + 1 times
cr, cc       ``knots``: strictly ascending, with the boundaries; ``constraints``
te           ``constraints``
other        ``attributes`` of a user's own Patsy transform, which only trusted code can use
===========  ==============================================================================

``constraints`` is None, or a matrix A such that the coefficients of the basis satisfy A β = 0.

>>> state = learn_transform(patsy.center, np.array([1.0, 2.0, 6.0]))
>>> state
{'function': 'center', 'mean': array([3.])}
>>> apply_transform(state, patsy.center, np.array([10.0]))
array([7.])
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy

from survproc.data.splines import b_spline_basis
from survproc.engine.arrays import Array
from survproc.errors import warn

Learned = dict[str, Any]
Values: TypeAlias = pd.Series | pd.DataFrame | Array

TRANSFORMS = {
    "center": patsy.center,
    "standardize": patsy.standardize,
    "bs": patsy.bs,
    "cr": patsy.cr,
    "cc": patsy.cc,
    "te": patsy.te,
}
# The widest design, with room for the columns that constraints remove.
MAX_BASIS = 1100
# SciPy evaluates B-splines in a work array of fixed length, which holds no higher degree.
MAX_DEGREE = 19

_FIELDS = {
    "center": {"mean"},
    "standardize": {"mean", "variance", "count"},
    "bs": {"knots", "degree"},
    "cr": {"knots", "constraints"},
    "cc": {"knots", "constraints"},
    "te": {"constraints"},
    "other": {"attributes"},
}


def transform_name(function: object) -> str:
    """The name of one of Patsy's transforms, or "other"."""
    return next((name for name, known in TRANSFORMS.items() if known is function), "other")


def learn_transform(function: Any, /, *args: Any, **options: Any) -> Learned:
    """The state that a stateful transform learns from the rows in which its input is known."""
    name = transform_name(function)
    if name != "other":
        args = (options.pop("x"), *args) if "x" in options else args
        count = len(args) if name == "te" else 1
        args = (*_known_rows(args[:count]), *args[count:])
    transform = function.__patsy_stateful_transform__()
    transform.memorize_chunk(*args, **options)
    transform.memorize_finish()
    return _learned(name, dict(vars(transform)))


def _known_rows(inputs: tuple[Values, ...]) -> tuple[Values, ...]:
    gaps = [np.atleast_1d(pd.isna(np.asarray(x))) for x in inputs]
    missing = np.column_stack(gaps).any(axis=1)
    if not missing.any():
        return inputs
    if missing.all():
        raise ValueError("it has no known value to learn from")
    return tuple(np.asarray(x)[~missing] for x in inputs)


def _learned(name: str, attributes: dict[str, Any]) -> Learned:
    """The state in the attributes of Patsy's object, whose sums are long doubles."""

    def floats(values: Array) -> Array:
        return np.ravel(values).astype(float)

    state: Learned = {"function": name}
    if name == "other":
        state["attributes"] = attributes
    if name == "center":
        state["mean"] = floats(attributes["_sum"] / attributes["_count"])
    if name == "standardize":
        state["mean"] = floats(attributes["current_mean"])
        state["variance"] = floats(attributes["current_M2"] / attributes["current_n"])
        state["count"] = int(attributes["current_n"])
    if name in ("bs", "cr", "cc"):
        state["knots"] = floats(attributes["_all_knots"])
    if name == "bs":
        state["degree"] = int(attributes["_degree"])
    if name in ("cr", "cc", "te"):
        constraints = attributes["_constraints"]
        state["constraints"] = None if constraints is None else np.array(constraints, dtype=float)
    return state


def apply_transform(state: Learned, function: Any, /, *args: Any, **options: Any) -> Any:
    """Call a stateful transform with what it has learned."""
    name = transform_name(function)
    if state["function"] != name:
        raise ValueError(f"what was learned belongs to {state['function']}, not to {name}")
    if name != "other":
        return _APPLY[name](state, *args, **options)
    transform = function.__patsy_stateful_transform__()
    vars(transform).update(state["attributes"])
    return transform.transform(*args, **options)


def _as_floats(x: Values) -> Values:
    values = x if isinstance(x, pd.Series | pd.DataFrame) else np.asarray(x)
    return values if np.asarray(values).dtype.kind == "f" else values.astype(float)


def _by_column(statistic: Array, x: Values) -> Array:
    """A statistic of each column, in the shape that broadcasts over the rows of x."""
    return statistic.reshape(x.shape[1:])[()]


def _center(state: Learned, x: Values) -> Values:
    x = _as_floats(x)
    mean = state["mean"].astype(np.asarray(x).dtype)
    return x - _by_column(mean, x)


def _standardize(
    state: Learned, x: Values, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Values:
    x = _as_floats(x).astype(float)
    if center:
        x = x - _by_column(state["mean"], x)
    if rescale:
        # s² = Σ (x − mean)² / (n − ddof)
        variance = state["variance"] * state["count"] / (state["count"] - ddof)
        x = x / _by_column(np.sqrt(variance), x)
    return x


def _b_spline(
    state: Learned,
    x: Values,
    df: object = None,
    knots: object = None,
    degree: object = None,
    include_intercept: bool = False,
    lower_bound: object = None,
    upper_bound: object = None,
) -> Values:
    """Takes the arguments of ``bs``. All but ``include_intercept`` are settled by the state."""
    all_knots = state["knots"]
    order = state["degree"] + 1
    values = np.ravel(np.asarray(x, dtype=float))
    beyond = (values < all_knots[0]) | (values > all_knots[-1])
    if beyond.any():
        warn(
            f"{beyond.sum():,} of {len(values):,} values are outside the range of a bs() spline, "
            f"{all_knots[0]:g} to {all_knots[-1]:g}, "
            "where its outer polynomial is carried on. ns() is straight there."
        )
        basis = b_spline_basis(values, all_knots, state["degree"], order_beyond=state["degree"])
        basis = basis if include_intercept else basis[:, 1:]
    else:
        basis = patsy.bs(
            np.asarray(x, dtype=float),
            knots=all_knots[order:-order],
            degree=state["degree"],
            include_intercept=include_intercept,
            lower_bound=all_knots[0],
            upper_bound=all_knots[-1],
        )
    # Steps, of degree 0, would give a missing value a place.
    basis[np.isnan(values)] = np.nan
    return pd.DataFrame(basis, x.index) if isinstance(x, pd.Series | pd.DataFrame) else basis


def _cubic_spline(state: Learned, x: Values, *_settled: object, **_also_settled: object) -> Values:
    knots = state["knots"]
    return TRANSFORMS[state["function"]](
        x,
        knots=knots[1:-1],
        lower_bound=knots[0],
        upper_bound=knots[-1],
        constraints=state["constraints"],
    )


def _tensor_product(state: Learned, *bases: Values, **_settled: object) -> Values:
    return patsy.te(*bases, constraints=state["constraints"])


_APPLY: dict[str, Callable[..., Values]] = {
    "center": _center,
    "standardize": _standardize,
    "bs": _b_spline,
    "cr": _cubic_spline,
    "cc": _cubic_spline,
    "te": _tensor_product,
}


def checked_transform(state: object) -> Learned:
    """A copy of a state of unknown origin, or ValueError if any of its fields is not valid."""
    if not isinstance(state, dict):
        raise ValueError("the state of a transform must be a dict")
    name = state.get("function")
    if not isinstance(name, str) or name not in _FIELDS:
        raise ValueError(f"the function of a transform must be one of {', '.join(_FIELDS)}")
    if set(state) != {"function", *_FIELDS[name]}:
        raise ValueError(f"the state of {name} must hold just {', '.join(sorted(_FIELDS[name]))}")
    checked: Learned = {"function": name}
    if name in ("center", "standardize"):
        checked["mean"] = _checked_array("mean", state["mean"], ndim=1)
    if name == "standardize":
        checked["variance"] = _checked_variance(state["variance"], checked["mean"])
        checked["count"] = _checked_integer("count", state["count"], 1, 2**53)
    elif name == "bs":
        checked["degree"] = _checked_integer("degree", state["degree"], 0, MAX_DEGREE)
        checked["knots"] = _checked_b_spline_knots(state["knots"], checked["degree"] + 1)
    elif name in ("cr", "cc"):
        checked["knots"] = _checked_cubic_knots(state["knots"])
        # A cyclic spline has one coefficient for its two boundary knots.
        width = len(checked["knots"]) - 1 if name == "cc" else len(checked["knots"])
        checked["constraints"] = _checked_constraints(state["constraints"], width)
    elif name == "te":
        checked["constraints"] = _checked_constraints(state["constraints"], width=None)
    elif name == "other":
        attributes = state["attributes"]
        if not isinstance(attributes, dict) or not all(isinstance(k, str) for k in attributes):
            raise ValueError("the attributes of a transform must be a dict of names")
        checked["attributes"] = dict(attributes)
    return checked


def _checked_integer(field: str, value: object, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or not least <= value <= most:
        raise ValueError(f"the {field} of a transform must be a whole number, {least} to {most}")
    return value


def _checked_array(field: str, value: object, ndim: int) -> Array:
    if type(value) is not np.ndarray or value.dtype.kind != "f" or value.ndim != ndim:
        raise ValueError(f"the {field} of a transform must be a {ndim}-dimensional array of floats")
    if not all(1 <= length <= MAX_BASIS for length in value.shape):
        raise ValueError(f"the {field} of a transform must have 1 to {MAX_BASIS} entries a side")
    if not np.isfinite(value).all():
        raise ValueError(f"the {field} of a transform must be finite")
    return value.astype(float)


def _checked_variance(value: object, mean: Array) -> Array:
    variance = _checked_array("variance", value, ndim=1)
    if variance.shape != mean.shape or (variance < 0).any():
        raise ValueError("standardize needs a variance of zero or more for each mean")
    return variance


def _checked_b_spline_knots(value: object, order: int) -> Array:
    knots = _checked_array("knots", value, ndim=1)
    if (knots[1:] < knots[:-1]).any():
        raise ValueError("the knots of bs must be in ascending order")
    if len(knots) < 2 * order or knots[0] != knots[order - 1] or knots[-order] != knots[-1]:
        raise ValueError("the knots of bs must repeat each boundary degree + 1 times")
    return knots


def _checked_cubic_knots(value: object) -> Array:
    knots = _checked_array("knots", value, ndim=1)
    if len(knots) < 2 or (knots[1:] <= knots[:-1]).any():
        raise ValueError("a cubic spline needs two or more knots in strictly ascending order")
    return knots


def _checked_constraints(value: object, width: int | None) -> Array | None:
    if value is None:
        return None
    constraints = _checked_array("constraints", value, ndim=2)
    n_constraints, n_columns = constraints.shape
    if n_constraints > n_columns or width not in (None, n_columns):
        raise ValueError("the constraints need a column for each basis function, and no more rows")
    return constraints
