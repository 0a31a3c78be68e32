"""Natural cubic splines as R codes them, and B-splines beyond their boundary.

``ns`` and ``rcs`` span cubic splines that are straight outside their outer knots. They differ in
where the knots go by default, and in the basis, and so in the coefficients. In a formula the knots
are chosen once, from every row in which the variable is known, and then written into the term.

References
----------
Hastie, T. J. (1992). Generalized additive models. In Chambers and Hastie (eds), Statistical Models
in S. Wadsworth.

Harrell, F. E. (2015). Regression Modeling Strategies, 2nd edition, section 2.4. Springer.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from survproc.engine.arrays import Array

_MAX_KNOTS = 100
# An end value that this share of the rows have, such as a dose of zero, is left out of the quantiles.
_CLUMP = 0.05


def _numbers(x: ArrayLike) -> Array:
    values = np.asarray(x)
    if values.dtype.kind not in "biuf" or values.ndim > 1:
        raise ValueError("a spline needs one column of numbers")
    return np.atleast_1d(values).astype(float)


def _count(name: str, value: object, least: int) -> int:
    if (
        not isinstance(value, int | np.integer | float)
        or value != int(value)
        or not least <= value <= _MAX_KNOTS
    ):
        raise ValueError(f"{name} must be a whole number from {least} to {_MAX_KNOTS}")
    return int(value)


def _sorted_knots(knots: ArrayLike) -> Array:
    values = np.sort(_numbers(knots))
    if len(values) > _MAX_KNOTS or not np.isfinite(values).all():
        raise ValueError(f"a spline takes up to {_MAX_KNOTS} finite knots")
    return values


def b_spline_basis(x: Array, knots: Array, degree: int, *, order_beyond: int) -> Array:
    """All B-splines on these knots, carried past each boundary by a Taylor polynomial.

    Of order ``degree``, that is the outer piece itself. Of order one, it is the tangent there.
    """
    from scipy.interpolate import BSpline

    basis = BSpline(knots, np.eye(len(knots) - degree - 1), degree)
    distinct = np.unique(knots)
    low, high = distinct[[0, -1]]
    values = basis(np.clip(x, low, high))
    for beyond, end, neighbour in (x < low, low, distinct[1]), (x > high, high, distinct[-2]):
        # Where knots pile up at a boundary, only inside the outer piece are its derivatives sure.
        pivot = (end + neighbour) / 2 if order_beyond == degree else end
        distance = (x[beyond] - pivot)[:, None]
        values[beyond] = sum(
            basis(pivot, k) * distance**k / math.factorial(k) for k in range(order_beyond + 1)
        )
    return values


def ns_knots(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    intercept: bool = False,
    boundary_knots: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """The inner knots, by default at equally spaced quantiles, and the boundary knots."""
    values = _numbers(x)
    values = values[np.isfinite(values)]
    boundary = _sorted_knots(
        [values.min(), values.max()] if boundary_knots is None else boundary_knots
    )
    if len(boundary) != 2 or boundary[0] == boundary[1]:
        raise ValueError("a spline needs two different boundary knots, and so values that vary")
    low, high = boundary
    if knots is not None:
        inner = _sorted_knots(knots)
        if ((inner <= low) | (inner >= high)).any():
            raise ValueError(f"the knots must lie between the boundary knots, {low:g} and {high:g}")
        return inner, boundary

    count = 0 if df is None else _count("df", df, 1 + intercept) - 1 - intercept
    inner = np.quantile(
        values[(values >= low) & (values <= high)], np.linspace(0, 1, count + 2)[1:-1]
    )
    inside = inner[(inner > low) & (inner < high)]
    if count and not len(inside):
        raise ValueError(
            "so many values are tied at an end that no quantile lies inside: give knots="
        )
    # A knot at a boundary would add nothing, so it moves an eighth of the way to the next.
    if len(inside) < count:
        inner = np.clip(inner, low + (inside[0] - low) / 8, high - (high - inside[-1]) / 8)
    return inner, boundary


def ns(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    intercept: bool = False,
    boundary_knots: ArrayLike | None = None,
) -> Array:
    """The basis of R's ``splines::ns``: B-splines, projected on those with no curvature at the ends."""
    from scipy.interpolate import BSpline

    inner, boundary = ns_knots(x, df, knots, intercept, boundary_knots)
    all_knots = np.concatenate([np.repeat(boundary[0], 4), inner, np.repeat(boundary[1], 4)])
    kept = slice(0 if intercept else 1, None)
    basis = b_spline_basis(_numbers(x), all_knots, 3, order_beyond=1)[:, kept]
    curvature = BSpline(all_knots, np.eye(len(inner) + 4), 3)(boundary, 2)[:, kept]
    # The columns of Q after the first two span the coefficients c with curvature @ c = 0.
    q, _ = np.linalg.qr(curvature.T, mode="complete")
    return basis @ q[:, 2:]


def _outer_quantiles(values: Array, count: int, outer: float) -> Array:
    """``count`` knots among sorted values, between the quantiles ``outer`` and 1 − ``outer``."""
    if count == 1:
        return np.array([np.median(values)])
    knots = np.quantile(values, np.linspace(0.5 if count == 2 else outer, 1 - outer, count))
    if len(np.unique(knots)) < min(count, 3):
        knots = np.quantile(values, np.linspace(outer, 1 - outer, 2 * count))
    return knots


def rcs_knots(x: ArrayLike, knots: ArrayLike = 5) -> Array:
    """The knots of R's ``rms::rcs``, which takes their number or their places."""
    found = (
        _sorted_knots(knots)
        if np.size(knots) > 1
        else _harrell_knots(_numbers(x), np.ravel(knots)[0])
    )
    if len(np.unique(found)) < 3:
        raise ValueError(
            "a restricted cubic spline needs three different knots: the values are too few or too tied"
        )
    return np.unique(found)


def _harrell_knots(x: Array, wanted: object) -> Array:
    count = _count("the number of knots", wanted, 3)
    values = np.sort(x[np.isfinite(x)])
    distinct, ties = np.unique(values, return_counts=True)
    if len(distinct) - 2 <= count:
        return distinct[1:-1]
    outer = 0.1 if count == 3 else 0.05 if count <= 6 else 0.025

    # Next to a clump at an end, the nearest other value becomes the outer knot.
    clumped = ties / len(values) >= _CLUMP
    first = distinct[1:2] if clumped[0] and not clumped[1:-1].any() else distinct[:0]
    last = distinct[-2:-1] if clumped[-1] and not clumped[1:-1].any() else distinct[:0]
    values = values[(values > first.max(initial=-np.inf)) & (values < last.min(initial=np.inf))]
    count -= len(first) + len(last)
    knots = _outer_quantiles(values, count, outer)

    # In a small sample the outer knots are the fifth values from each end.
    if count > 1 and 5 <= len(values) < 100:
        if not len(first):
            knots[0] = values[4]
        if not len(last):
            knots[count - 1] = values[-5]
    return np.concatenate([first, knots, last])


def rcs(x: ArrayLike, knots: ArrayLike = 5) -> Array:
    """The basis of R's ``rms::rcs``: x itself, then a truncated cubic for all but two knots."""
    values = _numbers(x)
    t = rcs_knots(values, knots)
    cubes = np.maximum(values[:, None] - t, 0.0) ** 3
    # (x − t_j)₊³ − (x − t_{k−1})₊³ (t_k − t_j) / gap + (x − t_k)₊³ (t_{k−1} − t_j) / gap
    gap = t[-1] - t[-2]
    curved = (
        cubes[:, :-2]
        - cubes[:, [-2]] * (t[-1] - t[:-2]) / gap
        + cubes[:, [-1]] * (t[-2] - t[:-2]) / gap
    )
    # Divided by the squared range of the knots, each column is in the units of x.
    return np.column_stack([values, curved / (t[-1] - t[0]) ** 2])


def pspline_basis(x: ArrayLike, low: float, high: float, pieces: int, degree: int) -> Array:
    """The basis of R's ``survival::pspline``: B-splines on even knots, straight beyond the ends."""
    from scipy.interpolate import BSpline

    pieces = _count("nterm", pieces, 3)
    degree = _count("degree", degree, 1)
    if not -np.inf < low < high < np.inf or degree > 5:
        raise ValueError("a spline needs finite values that vary, and a degree of at most 5")
    position = (_numbers(x) - low) / (high - low) * pieces
    knots = np.arange(-degree, pieces + degree + 1.0)
    basis = BSpline(knots, np.eye(pieces + degree)[:, 1:], degree)
    inside = np.clip(position, 0, pieces)
    values = basis(inside)
    beyond = position != inside
    values[beyond] += (position - inside)[beyond, None] * basis(inside[beyond], 1)
    return values
