"""Parameters that the user gives: as the start of a search, or as the fit itself."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from survproc.data.tables import listing
from survproc.engine.arrays import Array
from survproc.engine.newton import Maximum, Objective
from survproc.errors import DataError
from survproc.models.aft.estimation import ScaledLikelihood, search
from survproc.results.estimates import Estimates
from survproc.results.notes import marked_names

Init: TypeAlias = Sequence[float] | Array | Mapping[str, float] | pd.Series
# A value for each parameter, or None where the user gave none.
Given = tuple[float | None, ...]


def read_init(init: Init, names: tuple[str, ...]) -> Given:
    """``init=`` in the order of the parameters. NaN, as in the params of a fit, gives no value."""
    parameters = f"The parameters are {listing(names, 20)}."
    by_position = isinstance(init, pd.Series) and isinstance(init.index, pd.RangeIndex)
    if isinstance(init, Mapping | pd.Series) and not by_position:
        by_name = dict(init.items())
        unknown = [name for name in by_name if name not in names]
        if unknown:
            raise DataError(f"init= names {listing(unknown)}, which the model lacks. {parameters}")
        init = [by_name.get(name, np.nan) for name in names]
    try:
        values = np.atleast_1d(np.asarray(init, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.inf])
    if values.shape != (len(names),) or np.isinf(values).any():
        raise DataError(
            f"init= takes {len(names)} finite numbers in order, or a dict of them by name. {parameters}"
        )
    return tuple(None if np.isnan(value) else value for value in values.tolist())


def _require_all(scaled: ScaledLikelihood, values: Array) -> None:
    lacking = scaled.estimable & np.isnan(values)
    if lacking.any():
        raise DataError(
            f"max_iter=0 takes every parameter from init=, which lacks "
            f"{marked_names(scaled.names, lacking)}."
        )
    redundant = ~scaled.estimable & (np.nan_to_num(values) != 0)
    if redundant.any():
        raise DataError(
            f"In these rows {marked_names(scaled.names, redundant)} is constant, or collinear with "
            "earlier terms, so it cannot have a coefficient. Put its effect in offset() instead."
        )


def _with_defaults(scaled: ScaledLikelihood, values: Array) -> Array:
    """θ with the given values, and otherwise as near as it can be to the usual start of zero."""
    known = scaled.estimable & ~np.isnan(values)
    if np.array_equal(known, scaled.estimable):
        return scaled.standard(values)
    # Each equation is put on one scale, since those of the parameters are arbitrary.
    size = np.linalg.norm(scaled.to_original[known], axis=1)
    equations = scaled.to_original[known] / size[:, None]
    return np.linalg.lstsq(equations, (values - scaled.origin)[known] / size)[0]


def search_from(
    objective: Objective, scaled: ScaledLikelihood, init: Given, max_iter: int, size: float | None
) -> Maximum:
    """`search` from the given values. With ``max_iter=0`` it stays there, and counts as settled."""
    values = np.array(init, dtype=float)
    if max_iter == 0:
        _require_all(scaled, values)
    theta = _with_defaults(scaled, values)
    with np.errstate(all="ignore"):
        here = objective(theta)
    if not here.is_finite():
        raise DataError(
            "At the values of init= the data are impossible, to the precision of a computer. Check "
            f"their order, {listing(scaled.names, 20)}, and the unit of time."
        )
    if max_iter:
        return search(objective, scaled.likelihood, theta, max_iter, size=size)
    return Maximum(theta, here.loglik, here.information, 0, np.zeros(len(theta), dtype=bool))


def as_given(estimates: Estimates, init: Given, information: Array) -> Estimates:
    """The estimates with the very digits that were given, which cost no degrees of freedom."""
    note = "The coefficients were given, not estimated."
    if np.linalg.eigvalsh(information).min(initial=1.0) <= 0:
        note += " The likelihood is not concave there, so their standard errors mean nothing."
    params = np.nan_to_num(np.array(init, dtype=float))
    return replace(estimates, params=params, effective_df=0, notes=(note, *estimates.notes))
