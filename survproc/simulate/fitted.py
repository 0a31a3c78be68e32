"""Simulate from a fitted model, into a table that its own formula can read again."""

from dataclasses import replace

import numpy as np
import pandas as pd

from survproc.data.paths import Paths, read_paths
from survproc.data.sample import Sample
from survproc.data.source import Source
from survproc.data.tables import ColumnLike, TableLike
from survproc.engine.arrays import Array
from survproc.engine.multipliers import Seed
from survproc.engine.segments import Segments
from survproc.errors import DataError
from survproc.results.base import Result
from survproc.results.fit import fitted_model
from survproc.simulate.censoring import Censoring
from survproc.simulate.regression import simulated_rows


def from_fit(
    fit: Result,
    new: TableLike = None,
    *,
    censoring: Censoring | None = None,
    id: ColumnLike = None,
    recurrent: bool = False,
    rng: Seed = None,
) -> pd.DataFrame:
    """Draw lives from a fitted model, for new rows or those of the fit.

    The arguments and the result are those of `cox`. The new outcomes replace the old in the
    formula's own columns, so that it can be fitted again; a column that cannot hold them is
    dropped. The fit's own subjects keep their entry times and, unless their events recur, their
    last covariates for as long as they live. A Cox or additive fit knows nothing past its last
    time, so longer lives are censored there. Lives are positive even under a normal law.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.aft("Surv(time, status) ~ sex", sp.datasets.load("lung"))
    >>> again = sp.simulate.from_fit(fit, censoring=sp.simulate.type_i(800), rng=0)
    >>> sp.aft("Surv(time, status) ~ sex", again).nobs
    228
    """
    model = fitted_model(fit)
    if model is None:
        raise DataError(f"from_fit needs a fitted regression, not {type(fit).__name__}.")
    source = model.source
    own = model.sample if new is None else None
    if own is not None and id is None and own.response.start is not None:
        id = np.arange(len(own)) if own.ids is None else own.ids.names[0]
    paths = read_paths(source, new, id, gaps=True)
    if len(paths.curve) < len(paths.rows.complete) or paths.broken.any():
        raise DataError("Some rows have missing covariates. Drop or fill them before simulating.")
    if own is not None and not (own.recurrent or recurrent):
        paths = _without_end(paths)
    hazard = model.intensity_for_simulation(paths)
    paths = replace(paths, stop=np.minimum(paths.stop, model.horizon(paths)))
    covariates, outcome = simulated_rows(hazard, paths, id, censoring, recurrent, rng)
    return _in_own_columns(source, covariates, outcome)


def _without_end(paths: Paths) -> Paths:
    stop = paths.stop.copy()
    stop[paths.order[Segments.from_codes(paths.curve, 1).offsets[1:] - 1]] = np.inf
    return replace(paths, stop=stop)


def _in_own_columns(
    sample: Source, covariates: pd.DataFrame, outcome: dict[str, Array]
) -> pd.DataFrame:
    by, time = sample.response_by, outcome.get("stop", outcome.get("time"))
    old = {name for expression in by.values() for name in expression.columns}
    out = covariates.drop(columns=list(old - set(sample.predictors.columns)), errors="ignore")
    roles = {"start": "start", "stop": "stop", "time": "stop", "event": "event"}
    if "upper" in by:
        roles = {"start": "start", "lower": "stop", "upper": "upper"}
        if time is not None:
            entry = {"start": outcome["start"]} if "start" in outcome else {}
            outcome = entry | {"lower": time, "upper": np.where(outcome["event"], time, np.inf)}
    for name, values in outcome.items():
        source = by.get(roles.get(name, ""))
        plain = source is not None and source.is_column
        spare = f"simulated_{name}" if name in old else name
        out[source.columns[0] if source and plain else spare] = values
        if (
            name == "event"
            and source
            and not plain
            and len(source.columns) == 1
            and isinstance(sample, Sample)
        ):
            # For an event such as status == 2, write codes that the data had for each outcome.
            seen, first = np.unique(sample.response.event, return_index=True)
            if len(seen) == 2:
                out[source.columns[0]] = sample.table.raw(source.columns[0]).to_numpy()[first][
                    values
                ]
    return out
