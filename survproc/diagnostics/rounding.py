"""The model that the checks are run on: the fit itself, unless its times are rounded."""

from typing import NamedTuple

import numpy as np

from survproc.data.paths import Paths
from survproc.diagnostics.lattice import Rounding, coarseness, stated
from survproc.diagnostics.unrounding import (
    Fitting,
    has_frequencies,
    lattice_of,
    one_row_each,
    unround,
)
from survproc.engine.arrays import Array
from survproc.engine.multipliers import Seed
from survproc.errors import DataError
from survproc.results.capabilities import PosteriorDraws
from survproc.results.contract import Model
from survproc.results.intensity import RowHazard

# The `coarseness` up to which the checks keep their size: where the scale of time matters, and
# where only the order of the times does.
HARMLESS = 0.15
_HARMLESS_TO_ORDER = 1.5
_ROUNDS_FOR_ORDER = 2
_ROUNDS_FOR_RANKS = 4


class Checked(NamedTuple):
    """``withheld`` says why no check of ``model`` would be valid.

    Where rows were copied, ``rows`` has the fit's row behind each of the model's.
    """

    model: Model
    notes: tuple[str, ...] = ()
    withheld: str | None = None
    rows: Array | None = None


def _hazard(model: Model) -> RowHazard:
    return model.cumulative_intensity(Paths.of_sample(model.sample))


def _continuous_hazard(model: Model) -> RowHazard:
    return model.intensity_for_simulation(Paths.of_sample(model.sample))


def _drift(model: Model) -> float:
    """∫ W² / V dN for the score process W of the risk score, with V its variance so far.

    A wrong direction adds a constant to every life, which makes the short ones differ by a smaller
    ratio than the long ones. So it shows as an effect that drifts, and early.
    """
    score = model.own_risk_scores()
    weights = model.sample.weights * model.observed()
    score = score - np.average(score, weights=weights)
    observed, expected = model.intensity.counts(np.column_stack([score, np.ones(len(score))]))
    events = observed[:, 1]
    # A few events more keep the very first from deciding it.
    variance = events + 10 * weights.max()
    return float(np.diff(events, prepend=0.0) @ ((observed - expected)[:, 0] ** 2 / variance))


def _fitting(model: Model) -> Fitting[Model]:
    if not model.intensity.complete:
        return Fitting(model.refit_for_checks, _hazard)
    if model.sensitive_to_rounding:
        return Fitting(model.refit_for_checks, _continuous_hazard, _ROUNDS_FOR_RANKS, _drift)
    return Fitting(model.refit_for_checks, _hazard, _ROUNDS_FOR_ORDER)


def as_checked(
    model: Model, rounding: Rounding = "auto", rng: Seed = 0, *, copies: bool = False
) -> Checked:
    """A model of the same class whose checks are valid, with notes on what was assumed.

    For rounded times it is a refit to the same rows with exact times; its table keeps the recorded
    ones. A row that stands for several subjects needs a time for each, and so needs ``copies``.
    A posterior is centred; see `PosteriorDraws`.
    """
    step, direction = stated(rounding)
    if isinstance(model, PosteriorDraws):
        model = model.centred()
    sample = model.sample
    if rounding is None or sample.response.upper is not None:
        return Checked(model)
    frequencies = has_frequencies(sample, model.specification.robust)
    coarse = coarseness(sample, frequencies)
    if step is None and coarse <= HARMLESS:
        return Checked(model)
    fitting = _fitting(model)
    # Curves without covariates are as right for rounded times as for exact ones.
    harmless = sample.x.shape[1] == 0 or (step is None and coarse <= _HARMLESS_TO_ORDER)
    if fitting.scale_free and harmless:
        return Checked(model)

    rows = None
    try:
        lattice = lattice_of(sample, step)
        if frequencies and not copies:
            raise DataError(
                "The times are rounded, and each row stands for several subjects. Fit a row for "
                "each subject."
            )
        if frequencies:
            sample, rows = one_row_each(sample)
        found = unround(sample, lattice, direction, fitting, rng)
    except DataError as error:
        return Checked(model, withheld=str(error))
    return Checked(found.fit, found.notes, rows=rows)
