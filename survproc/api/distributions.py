"""`compare_distributions`, which ranks the parametric models of the same rows."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from survproc.api.aft import aft
from survproc.api.royston_parmar import royston_parmar
from survproc.data.partitions import Partitions
from survproc.data.sample import Sample
from survproc.data.tables import TableLike
from survproc.errors import ConvergenceWarning, DataError, warn
from survproc.models.aft.families import FAMILIES, T_LAWS, canonical_name
from survproc.models.aft.model import AFTModel
from survproc.models.royston_parmar.links import LINKS
from survproc.models.royston_parmar.model import RoystonParmarModel, SplineSpecification
from survproc.results.fit import fitted_model, present
from survproc.results.likelihood_fit import ranking

_SPLINE = "royston_parmar"


def _as_list(value: Any) -> list[Any]:
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def _accelerated_models(
    formula: str, data: TableLike, dists: list[str] | None, options: dict[str, Any]
) -> dict[str, AFTModel]:
    df = options.pop("df", None)
    # The first fit reads the rows for all. It is a t law if there is one, to take df=.
    leading = min(dists or ["weibull"], key=lambda dist: dist not in T_LAWS)
    first = cast(AFTModel, fitted_model(aft(formula, data, dist=leading, df=df, **options)))
    source = cast(Sample | Partitions, first.source)
    if dists is None:
        needs_scale = source.strata is not None or options.get("scale") is not None
        dists = [
            name
            for name, family in FAMILIES.items()
            if family.log_time and name not in T_LAWS and (family.free_scale or not needs_scale)
        ]

    def fit(dist: str) -> AFTModel:
        own_df = first.specification.df if dist in T_LAWS else None
        # No sandwich is needed for a likelihood.
        specification = replace(first.specification, dist=dist, df=own_df, robust=False)
        return first if dist == leading else AFTModel.fit(source, specification)

    return {dist: fit(dist) for dist in dists}


def _spline_models(
    formula: str, data: TableLike, wanted: dict[str, dict[str, Any]], options: dict[str, Any]
) -> dict[str, RoystonParmarModel]:
    """``wanted`` has the df and link of each, by its label."""
    if options.get("scale") is not None:
        raise DataError("A spline model has no scale=. Compare the splines in a call without it.")
    options = {name: value for name, value in options.items() if name not in ("scale", "df")}
    models: dict[str, RoystonParmarModel] = {}
    for label, choice in wanted.items():
        if models:
            sample = next(iter(models.values())).sample
            max_iter = options.get("max_iter", SplineSpecification.max_iter)
            specification = SplineSpecification(max_iter=max_iter, **choice)
            models[label] = RoystonParmarModel.fit(sample, specification)
        else:
            fit = royston_parmar(formula, data, **choice, **options)
            models[label] = cast(RoystonParmarModel, fitted_model(fit))
    return models


def compare_distributions(
    formula: str,
    data: TableLike,
    *,
    dists: Sequence[str] | None = None,
    spline_df: int | Sequence[int] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit `aft` with several distributions, and on request `royston_parmar`, and rank them by AIC.

    Parameters
    ----------
    dists : list of str, optional
        By default, every model for log time that the formula allows, but for "logt".
        "royston_parmar" is that model with its defaults.
    spline_df : int or list of int, optional
        Add `royston_parmar` with each of these ``df``, on each of its three links.
    **options
        Passed to `aft`, and the options for the data to `royston_parmar` too.

    Returns
    -------
    DataFrame
        Best first: parameters, llf, aic, delta_aic, converged.

    Examples
    --------
    >>> import survproc as sp
    >>> sp.compare_distributions("Surv(time, status) ~ sex", sp.datasets.load("lung")).index[0]
    'weibull'
    """
    if options.get("init") is not None:
        raise DataError("init= suits one distribution, not several. Pass it to sp.aft.")
    if "dist" in options:
        raise DataError("List the distributions to compare in dists=, not dist=.")
    names = None if dists is None else list(map(canonical_name, _as_list(dists)))
    splines: dict[str, dict[str, Any]] = {_SPLINE: {}} if _SPLINE in (names or ()) else {}
    for df in [] if spline_df is None else _as_list(spline_df):
        splines |= {
            f'{_SPLINE}(df={df}, link="{link}")': {"df": df, "link": link} for link in LINKS
        }
    if options.get("df") is not None and not set(T_LAWS) & set(names or ()):
        raise DataError('df= is for "t" or "logt" among dists=. For splines, pass spline_df=.')
    if names == [] and not splines:
        raise DataError("dists= is empty. Name some, or leave it out to compare all.")
    names = names and [name for name in names if name != _SPLINE]

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        flexible = _spline_models(formula, data, splines, options) if splines else {}
        accelerated = {} if names == [] else _accelerated_models(formula, data, names, options)
    models = accelerated | flexible
    for note in next(iter(models.values())).source.notes:
        warn(note)
    # A likelihood can gain from a hazard below zero, so the rank of such a fit is in doubt.
    doubtful = [label for label, model in flexible.items() if len(model.own_falls().row)]
    if doubtful:
        warn(
            f"{'; '.join(doubtful)}: the fitted hazard is negative at some times. Fit it with "
            "sp.royston_parmar to see where."
        )
    return ranking({label: present(model) for label, model in models.items()})
