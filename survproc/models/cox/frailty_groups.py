"""Which group of a frailty each row is in."""

from typing import cast

import numpy as np
import pandas as pd

from survproc.data.column_types import family_of
from survproc.data.groups import codes_among, level_codes
from survproc.data.missing import known_rows
from survproc.data.sample import Sample
from survproc.data.source import Source
from survproc.data.special_terms import Frailty
from survproc.data.tables import Table, listing
from survproc.engine.arrays import Array
from survproc.errors import DataError


def frailty_of(source: Source) -> Frailty:
    return cast(Frailty, source.predictors.special.frailty)


def fitted_groups(sample: Sample) -> Array:
    frailty = frailty_of(sample)
    return level_codes(
        frailty.by.source, frailty.levels, frailty.by.series(sample.table), sample.table
    )


def refuse_hidden_by_strata(sample: Sample, group: Array) -> None:
    """Groups that never share a stratum are never compared."""
    of_stratum = np.zeros(sample.n_strata, dtype=np.intp)
    of_stratum[sample.stratum] = group
    if (of_stratum[sample.stratum] == group).all():
        raise DataError(
            f"Each stratum holds one group of {frailty_of(sample).source}, so its baseline takes up "
            "the frailty. Keep strata() or frailty(), not both."
        )


def subjects_note(sample: Sample, group: Array) -> str | None:
    """A frailty accounts for the dependence of repeated events only if it is the subject's own."""
    if sample.ids is None or not sample.recurrent or len(sample.ids) <= group.max() + 1:
        return None
    return (
        f"Given {frailty_of(sample).source}, the events of one {sample.ids.index.name} are taken as "
        "independent, so the errors may be too small. Give the frailty to the subjects and put the "
        "groups in strata(), or with many groups pass robust=True."
    )


def independent_units(sample: Sample, group: Array) -> Array:
    """The clusters, which must hold whole groups, or else the groups."""
    if sample.clusters is None:
        return group
    cluster = sample.clusters.codes
    of_group = np.zeros(group.max() + 1, dtype=np.intp)
    of_group[group] = cluster
    sample.table.refuse(
        of_group[group] != cluster,
        f"A group of {frailty_of(sample).source} lies in several clusters",
        "Rows that share a frailty are dependent, so leave out cluster=, or give one that holds "
        "whole groups.",
    )
    return cluster


def new_groups(
    frailty: Frailty, table: Table, count: int, *, required: bool = False, any_label: bool = False
) -> Array:
    """The fitted group of each of ``count`` new rows, or −1 where it is absent, missing or new.

    If it is ``required``, those are errors. With ``any_label``, the labels are numbered afresh.
    """
    by = frailty.by
    group = np.full(count, -1)
    if not count or not (required or all(name in table for name in by.columns)):
        return group
    known = known_rows(table, [by])
    if required:
        table.refuse(~known, f"{by.source} is missing", "Fill it in, or leave out frailty=.")
    if not known.any():
        return group
    labels = by.series(table.keep(known))
    if any_label:
        group[known] = pd.factorize(labels)[0]
    elif required:
        group[known] = level_codes(by.source, frailty.levels, labels, table.keep(known))
    else:
        group[known] = codes_among(frailty.levels, labels)
        families = {family_of(labels), family_of(frailty.levels.to_series())}
        if len(families) > 1 and "text" in families and "other" not in families:
            raise DataError(
                f"{by.source} has {listing(labels.unique())}, but the fitted groups are "
                f"{listing(frailty.levels)}. Give it the same type as in the fitted data."
            )
    return group
