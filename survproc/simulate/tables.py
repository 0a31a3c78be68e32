"""Lay simulated episodes out as a table: covariates, then outcomes."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from survproc.data.paths import Paths
from survproc.data.tables import ColumnLike, unused_name
from survproc.engine.arrays import Array
from survproc.engine.multipliers import Seed
from survproc.errors import DataError
from survproc.results.intensity import RowHazard
from survproc.simulate.censoring import Censoring
from survproc.simulate.events import Episodes, draw_episodes, own_stream


def _between_visits(episodes: Episodes, visits: Array) -> dict[str, Array]:
    """The inspections on either side of each event; a survivor's lies after the last."""
    edges = np.concatenate([[0.0], visits, [np.inf]])
    after = np.where(episodes.event, np.searchsorted(edges, episodes.stop), len(edges) - 1)
    return {"lower": edges[after - 1], "upper": edges[after]}


def simulated_rows(
    hazard: RowHazard,
    paths: Paths,
    id: ColumnLike,
    censoring: Censoring | None,
    recurrent: bool,
    rng: Seed,
    protected: Collection[str] = (),
) -> tuple[pd.DataFrame, dict[str, Array]]:
    """The covariates of each simulated row, and its outcome by column."""
    if not isinstance(censoring, Censoring | None):
        raise DataError("censoring= takes a rule such as type_i(5) or random_censoring(dist).")
    censoring = censoring or Censoring()
    visits = censoring._visits
    if recurrent and visits is not None:
        raise DataError(
            "Inspections give an interval for one event, so they exclude recurrent=True."
        )
    episodes = draw_episodes(hazard, paths, censoring, recurrent, own_stream(rng))
    covariates = paths.rows.table.to_pandas().iloc[episodes.row].copy()
    event = episodes.event.astype(int)

    if visits is not None:
        if id is not None:
            raise DataError(
                "Inspections need covariates that do not change: give a row per subject, and no id=."
            )
        return covariates, _between_visits(episodes, visits)
    if id is None and not recurrent:
        return covariates, {"time": episodes.stop, "event": event}
    if not isinstance(id, str):
        subject = paths.curve[episodes.row]
        # A column called id that the formula reads, as in frailty(id), must keep its values.
        name = unused_name("id", protected)
        covariates[name] = subject if id is None else np.asarray(paths.labels)[subject]
    outcome = {"start": episodes.start, "stop": episodes.stop, "event": event}
    return covariates.reset_index(drop=True), outcome
