"""Poisson processes for repairable units, under the model contract."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from survproc.data.paths import Paths
from survproc.data.predictors import NewRows
from survproc.data.sample import Sample
from survproc.engine.arrays import Array
from survproc.engine.differences import maximise_numerically, row_scores
from survproc.engine.sandwich import meat
from survproc.engine.segments import Segments
from survproc.errors import DataError, check_choice
from survproc.results.capabilities import MaximumLikelihood
from survproc.results.contract import MARTINGALE_RESIDUALS, model_record
from survproc.results.estimates import Estimates, Specification
from survproc.results.intensity import Intensity, RowHazard
from survproc.results.parametric import ParametricModel
from survproc.results.smooth_intensity import SmoothIntensity
from survproc.storage.state import Fields

# Each model's title and parameters.
_MODELS = {
    "homogeneous": ("Homogeneous Poisson process", ("rate",)),
    "power_law": ("Power-law Poisson process", ("scale", "shape")),
    "gamma_mixed": ("Gamma-mixed Poisson process", ("rate", "variance")),
}


@dataclass(frozen=True)
class Histories:
    """Each row with what came before it in its unit: the failures, and the time at risk."""

    unit: Array
    start: Array
    stop: Array
    event: Array
    weights: Array
    failures: Array
    exposure: Array
    final: Array

    @classmethod
    def of(cls, sample: Sample) -> "Histories":
        response, _ = sample.response, sample.grid
        if response.start is None:
            raise DataError(
                "Repeated failures need Surv(start, stop, event) rows on each unit's clock. "
                "sp.gaps_to_calendar makes them from the times between failures."
            )
        sample.require_events("a Poisson process")
        unit = np.zeros(len(sample), dtype=np.intp) if sample.ids is None else sample.ids.codes
        order, units = np.lexsort((response.start, unit)), Segments.from_codes(unit, 1)
        if (response.start[order] < units.previous(response.stop[order], 0.0)).any():
            raise DataError(
                "The rows overlap in time, so they are several units: name them by id=."
            )
        past = np.empty((len(sample), 2))
        past[order] = units.previous(
            units.cumsum(np.column_stack([response.event, response.stop - response.start])[order]),
            0.0,
        )
        return cls(
            unit,
            response.start,
            response.stop,
            response.event,
            sample.weights,
            past[:, 0],
            past[:, 1],
            order[units.offsets[1:] - 1],
        )

    def cumulative(self, model: str, theta: Array, rows: Array, times: Array) -> Array:
        """The cumulative intensity given the unit's past, with θ the logs of the parameters."""
        first, second, times = np.exp(theta[0]), np.exp(theta[-1]), np.maximum(times, 0.0)
        if model != "gamma_mixed":
            return first * times if model == "homogeneous" else (times / first) ** second
        exposure = self.exposure[rows] + np.maximum(times - self.start[rows], 0.0)
        return (1 / second + self.failures[rows]) * np.log1p(second * first * exposure)

    def expected(self, model: str, theta: Array, rows: Array) -> Array:
        return self.cumulative(model, theta, rows, self.stop[rows]) - self.cumulative(
            model, theta, rows, self.start[rows]
        )

    def logliks(self, model: str, theta: Array) -> Array:
        """Each row's log-likelihood, with a column for each column of θ."""
        rows, first, second = (
            np.arange(len(self.unit))[:, None],
            np.exp(theta[0]),
            np.exp(theta[-1]),
        )
        stop, rate = self.stop[rows], first
        if model == "power_law":
            rate = second / first * (stop / first) ** (second - 1)
        elif model == "gamma_mixed":
            exposure = self.exposure[rows] + stop - self.start[rows]
            rate = first * (1 + second * self.failures[rows]) / (1 + second * first * exposure)
        return self.event[rows] * np.log(rate) - self.expected(model, theta, rows)

    def totals(self) -> tuple[Array, Array, Array]:
        """Each unit's failures, time at risk, and weight."""
        last = self.final
        return (
            self.failures[last] + self.event[last],
            (self.exposure + self.stop - self.start)[last],
            self.weights[last],
        )


@dataclass(frozen=True, kw_only=True)
class PoissonSpecification(Specification):
    model: str = "power_law"

    def __post_init__(self) -> None:
        check_choice("model", self.model, _MODELS)
        super().__post_init__()


def _start(sample: Sample, histories: Histories, model: str) -> Array:
    log_rate = np.log(sample.event_weight / (sample.weights @ (histories.stop - histories.start)))
    starts = {
        "homogeneous": [log_rate],
        "power_law": [-log_rate, 0.0],
        "gamma_mixed": [log_rate, np.log(0.3)],
    }
    return np.array(starts[model])


@model_record
class PoissonModel(ParametricModel, MaximumLikelihood):
    """The search, and the intervals, are for θ, the logs of the parameters."""

    kind = "poisson process"
    residual_kinds = MARTINGALE_RESIDUALS

    specification: PoissonSpecification

    @classmethod
    def fit(cls, source: Sample, specification: PoissonSpecification) -> Self:
        model = specification.model
        histories = Histories.of(source)
        logliks = partial(histories.logliks, model)
        start = _start(source, histories, model)
        found = maximise_numerically(
            lambda theta: source.weights @ logliks(theta), start, source.event_weight
        )
        products = (
            meat(source.unit_totals(row_scores(logliks, found.params)))
            if specification.robust
            else None
        )
        trouble = "shape: no finite estimate was found, as the failures are too few."
        if model == "gamma_mixed":
            trouble = (
                "variance: the estimate is zero, as the units differ no more than by chance. "
                'Use model="homogeneous".'
            )
        # By the delta method, d exp(θ) = exp(θ) dθ.
        params = np.exp(found.params)
        estimates = Estimates.at_maximum(
            found,
            _MODELS[model][1],
            to_original=np.diag(params),
            score_products=products,
            trouble=None if found.converged else trouble,
        )
        return cls(
            source=source, specification=specification, estimates=replace(estimates, params=params)
        )

    @property
    def title(self) -> str:
        return _MODELS[self.specification.model][0]

    @property
    def theta(self) -> Array:
        return np.log(self.estimates.params)

    def on_log_scale(self, cov: Array) -> Array:
        return cov / np.outer(self.estimates.params, self.estimates.params)

    @cached_property
    def _histories(self) -> Histories:
        return Histories.of(self.sample)

    def nests_in(self, other: "PoissonModel") -> bool:
        if other.specification.model == "gamma_mixed":
            raise DataError("A variance of zero lies on the boundary: use common_rate_test.")
        return self.specification.model == "homogeneous"

    def risk_scores(self, rows: NewRows) -> Array:
        return np.zeros(len(rows.x))

    def linear_predictor(self, rows: NewRows) -> Array:
        return self.risk_scores(rows)

    def cumulative_intensity_at(self, params: Array, paths: Paths) -> RowHazard:
        """For new units, which have had no failure yet."""
        none = np.zeros(len(paths.curve))
        new = Histories(paths.curve, none, paths.stop, none, none, none, none, paths.order)
        return lambda rows, times: (
            new.cumulative(self.specification.model, np.log(params), rows, times) + none[rows]
        )

    def _given_the_past(self, theta: Array) -> RowHazard:
        return partial(self._histories.cumulative, self.specification.model, theta)

    def cumulative_intensity(self, paths: Paths) -> RowHazard:
        """A gamma-mixed intensity follows a unit's past, which is known for the fit's own rows."""
        if isinstance(self.source, Sample) and paths.rows.table is self.source.table:
            return self._given_the_past(self.theta)
        return super().cumulative_intensity(paths)

    def intensity_for_simulation(self, paths: Paths) -> RowHazard:
        if self.specification.model == "gamma_mixed":
            raise DataError("Draw a gamma-mixed process with sp.simulate.poisson(mixing=...).")
        return super().cumulative_intensity(paths)

    def _expected_at(self, theta: Array) -> Array:
        return self._histories.expected(
            self.specification.model, theta, np.arange(len(self.sample))
        )

    def expected(self) -> Array:
        return self._expected_at(self.theta)

    def row_scores(self) -> Array:
        return (
            row_scores(partial(self._histories.logliks, self.specification.model), self.theta)
            / self.estimates.params
        )

    def influences(self) -> Intensity:
        def row_influence() -> Array:
            # I⁻¹U for θ. An estimate on the boundary does not move.
            of_params = self.row_scores() @ self.estimates.inverse_information
            return of_params / self.estimates.params * self.estimates.converged

        return SmoothIntensity(
            self.sample,
            self.theta,
            self._given_the_past,
            lambda theta: self.observed() - self._expected_at(theta),
            row_influence,
        )

    def with_own_state(self, fields: Fields) -> Self:
        estimates = self.estimates
        sound = (
            estimates.names == _MODELS[self.specification.model][1] and (estimates.params > 0).all()
        )
        fields.require(sound, "estimates", "are of another model")
        return self
