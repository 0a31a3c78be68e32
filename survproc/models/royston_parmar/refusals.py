"""Data and terms for which a spline in log time has no meaning."""

import numpy as np

from survproc.data.sample import Sample
from survproc.data.special_terms import TimeEffect
from survproc.engine.arrays import scatter
from survproc.engine.linalg import spans
from survproc.errors import DataError

_MOST_STRATA = 100


def _refuse_time_effect(sample: Sample, effect: TimeEffect) -> None:
    variable = sample.predictors.further[effect.source].terms[0].name
    smooth = f"Write {variable} + tt({variable}) or {variable} + tt({variable}, df=2)"
    if effect.shape == "steps":
        raise DataError(
            f"In {effect.source}, a step would make survival jump, as this model's terms act on "
            f"survival and not on the hazard. {smooth}, or for steps use sp.cox."
        )
    if effect.shape == "function":
        raise DataError(
            f"In {effect.source}, the hazard would need the slope of the function, and a mean its "
            f"course for all time, which are known only for splines in log time. {smooth}, or for "
            "your own function use sp.cox."
        )
    if effect.shape == "log" and not _has_constant_effect(sample, effect):
        raise DataError(
            f"{effect.source} alone says that {variable} has no effect at time 1, which depends on "
            f"the unit of time. Write {variable} + {effect.source}."
        )


def _has_constant_effect(sample: Sample, effect: TimeEffect) -> bool:
    """Whether the other terms and the strata span what the effect multiplies."""
    columns = np.hstack([sample.x, sample.further[effect.source]])
    ones = np.ones(len(sample))
    totals = scatter(sample.stratum, sample.n_strata, ones, columns)
    centred = columns - (totals / np.bincount(sample.stratum)[:, None])[sample.stratum]
    return spans(*np.hsplit(centred, [sample.x.shape[1]]))


def refuse_unsuitable(sample: Sample) -> None:
    sample.require_events("a spline model")
    response = sample.response
    latest = response.stop if response.upper is None else response.upper
    sample.table.refuse(
        response.failed & (latest == 0),
        "An event is at time zero, where log time is infinite,",
        "Write it as Interval(0, t), where t is the shortest time that could have been recorded. "
        "A tiny time in its place would distort the fit.",
    )
    if sample.n_strata > _MOST_STRATA:
        raise DataError(
            f"Each stratum has its own spline, so there may be {_MOST_STRATA} at most. For more, use "
            "sp.cox."
        )
    for effect in sample.predictors.special.time_effects:
        _refuse_time_effect(sample, effect)
