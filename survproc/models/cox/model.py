"""The Cox model, λ(t) = Y(t) λ₀(t) exp(x'β), under the model contract."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from survproc.data.partitions import Partitions
from survproc.data.paths import Paths
from survproc.data.predictors import NewRows
from survproc.data.sample import Sample
from survproc.data.source import Whole
from survproc.engine.arrays import Array
from survproc.engine.linalg import matrix_root, positive_inverse, spans
from survproc.engine.newton import Derivatives, Maximum
from survproc.engine.sandwich import meat
from survproc.errors import DataError
from survproc.models.cox.estimation import (
    CoxObjective,
    Scaling,
    estimate,
    keep_columns,
    profile_limits,
    standardised_likelihood,
)
from survproc.models.cox.intensity import ProportionalIntensity
from survproc.models.cox.likelihood import RiskSetMoments, SplitLikelihood
from survproc.models.cox.partitioned import estimate_on_partitions
from survproc.models.cox.prediction import Baseline, CoxSums, PredictedJumps
from survproc.models.cox.specification import CoxSpecification
from survproc.results.capabilities import Drift, DriftTest, MaximumLikelihood, PartitionCounts
from survproc.results.contract import MARTINGALE_RESIDUALS, Model, RowValues, model_record
from survproc.results.curve_set import CurveSet
from survproc.results.estimates import Estimates, mean_weight
from survproc.results.intensity import Intensity, RowHazard
from survproc.results.predicted import Placement, predicted_curves
from survproc.results.timeline import Timeline
from survproc.storage.sources import require_events_at_known_times
from survproc.storage.state import Fields, State

# The largest log risk score whose cumulative hazard still fits in a double.
_MAX_LOG_RISK = 600.0


@dataclass(frozen=True)
class _Search:
    """The likelihood of rows in memory, and its maximum on the standard scale."""

    cox: CoxObjective
    scaling: Scaling
    maximum: Maximum


@model_record
class CoxModel(Model, MaximumLikelihood, DriftTest, PartitionCounts):
    """With rows in memory all else follows from them on first use. Without, there are ``sums``."""

    kind = "cox"
    handles = ("strata", "robust")
    residual_kinds = (
        *MARTINGALE_RESIDUALS,
        "score",
        "dfbeta",
        "dfbetas",
        "partial",
        "schoenfeld",
        "scaled_schoenfeld",
    )

    specification: CoxSpecification
    # Marks the estimable coefficients that were still moving when the search ended.
    unsettled: Array | None = None
    known_search: _Search | None = None
    sums: CoxSums | None = None
    counts: Callable[[Sample], tuple[Array, Array]] | None = None

    @staticmethod
    def numbers_per_time(n_terms: int) -> int:
        return n_terms + 1

    @classmethod
    def fit(cls, source: Sample | Partitions, specification: CoxSpecification) -> Self:
        source.require_events("a Cox model")
        known: dict[str, Any]
        if isinstance(source, Partitions):
            found = estimate_on_partitions(source, specification)
            maximum, scaling, products = found.maximum, found.sums.scaling, found.score_products
            known = {"sums": found.sums, "counts": found.counts}
        else:
            if specification.ties == "exact" and (specification.robust or source.tally.weighted):
                raise DataError(
                    'ties="exact" sums over sets of rows, so a single row has no weight or score of '
                    'its own. For weights, clusters or repeated events use ties="efron".'
                )
            cox, scaling, maximum = estimate(source, specification.ties, specification.max_iter)
            products = (
                meat(cox.unit_scores(source, maximum.params)) if specification.robust else None
            )
            known = {"known_search": _Search(cox, scaling, maximum)}
        estimates = Estimates.at_maximum(
            maximum,
            source.predictors.design.names,
            estimable=scaling.estimable,
            to_original=scaling.to_original,
            score_products=products,
            weight=mean_weight(source),
        )
        return cls(
            source=source,
            specification=specification,
            estimates=estimates,
            unsettled=maximum.moving,
            **known,
        )

    @property
    def title(self) -> str:
        return f"Cox proportional hazards model, {self.specification.ties.capitalize()} ties"

    @property
    def ratio_name(self) -> str:
        return "hazard ratio"

    # The likelihood

    @cached_property
    def _search(self) -> _Search:
        if self.known_search is not None:
            return self.known_search
        estimable = self.estimates.estimable
        likelihood, scaling = standardised_likelihood(self.sample, self.specification.ties)
        cox = CoxObjective(keep_columns(likelihood, estimable), self.specification.ties == "exact")
        beta = (self.estimates.params * scaling.scales)[estimable]
        at_estimate = cox.objective(beta)
        unsettled = np.zeros(len(beta), dtype=bool) if self.unsettled is None else self.unsettled
        maximum = Maximum(beta, at_estimate.loglik, at_estimate.information, 0, unsettled)
        return _Search(cox, replace(scaling, estimable=estimable), maximum)

    @property
    def _scaling(self) -> Scaling:
        return self._search.scaling if self.sums is None else self.sums.scaling

    @cached_property
    def _beta(self) -> Array:
        """The estimable coefficients on the standard scale."""
        if self.sums is None:
            return self._search.maximum.params
        return (self.estimates.params * self._scaling.scales)[self.estimates.estimable]

    @cached_property
    def _moments(self) -> RiskSetMoments:
        return RiskSetMoments(self._search.cox.likelihood, self._beta)

    @cached_property
    def null(self) -> Derivatives:
        """The log-likelihood and its derivatives at β = 0."""
        if self.sums is not None:
            return self.sums.null
        return self._search.cox.objective(np.zeros_like(self._beta))

    @cached_property
    def null_meat(self) -> Array | None:
        """The robust variance of the score at β = 0, if the fit is robust."""
        if self.sums is not None:
            return self.sums.null_meat
        if not self.specification.robust:
            return None
        return meat(self._search.cox.unit_scores(self.sample, np.zeros_like(self._beta)))

    def profile_intervals(self, alpha: float) -> Array:
        """Limits for the estimable coefficients, shape (coefficients, 2)."""
        found = self._search
        limits = [
            profile_limits(found.cox, found.maximum, j, alpha) for j in range(len(self._beta))
        ]
        return np.reshape(limits, (-1, 2)) / found.scaling.scales[self.estimates.estimable, None]

    def nests_in(self, other: "CoxModel") -> bool:
        same_ties = self.specification.ties == other.specification.ties
        if not same_ties or not np.array_equal(self.sample.stratum, other.sample.stratum):
            raise DataError("Partial likelihoods compare only with the same strata and ties.")
        small = self._search.cox.likelihood
        large = other._search.cox.likelihood
        return spans(large.x, np.column_stack([small.x, small.offset - large.offset]))

    # Residuals

    def expected(self) -> Array:
        return self._moments.expected()

    def partition_counts(self) -> tuple[Callable[[Sample], tuple[Array, Array]], Whole]:
        assert self.counts is not None
        return self.counts, None

    def _require_row_scores(self) -> None:
        if self.specification.ties == "exact":
            raise DataError('Under ties="exact" a row has no score of its own. Use ties="efron".')

    def residuals(self, kind: str) -> RowValues:
        if kind == "partial":
            return self._partial_residuals()
        self._require_row_scores()
        estimates = self.estimates
        inverse = estimates.inverse_information
        to_original = np.diag(self._scaling.scales)[estimates.estimable]
        rows = None
        if kind.endswith("schoenfeld"):
            # r = x − x̄(t), for each event in order of stratum and time
            risk = self.sample.risk
            order = np.argsort(risk.event_slots, kind="stable")
            rows = risk.event_rows[order]
            values = self._moments.rows.schoenfeld(self._moments.steps)[order] @ to_original
            if kind == "scaled_schoenfeld":
                # β̂ + d I⁻¹ r, with d events, estimates β(t)
                values = estimates.params + values @ inverse * len(rows)
        else:
            # U = ∫ (x − x̄) dM; leaving the row out moves β̂ by about −I⁻¹U
            values = self._moments.scores() @ to_original
            if kind != "score":
                values = values @ inverse
        values = np.where(estimates.estimable, values, np.nan)
        if kind == "dfbetas":
            values /= np.sqrt(np.diag(inverse))
        return RowValues(values, estimates.names, rows)

    def _partial_residuals(self) -> RowValues:
        """M plus each term's centred effect. As in R, indicators are not centred."""
        sample = self.sample
        weights = sample.weights if sample.response.start is None else None
        is_indicator = np.isin(sample.x, (-1, 0, 1)).all(axis=0)
        centred = sample.x - np.where(
            is_indicator, 0.0, np.average(sample.x, axis=0, weights=weights)
        )
        effects = [
            centred[:, term.columns] @ self.estimates.params[term.columns] for term in self.terms
        ]
        values = np.reshape(effects, (-1, len(sample))) + self.observed() - self.expected()
        return RowValues(values.T, [term.name for term in self.terms])

    def influences(self) -> Intensity:
        self._require_row_scores()
        inverse = positive_inverse(self._search.maximum.information)
        return ProportionalIntensity(self._moments, self.sample.stratum, inverse)

    def drift(self, g: Array) -> Drift:
        """The test of Grambsch and Therneau, without their approximation of the information."""
        self._require_row_scores()
        likelihood = self._search.cox.likelihood
        split = self._search.cox.objective
        if not isinstance(split, SplitLikelihood):
            split = SplitLikelihood(likelihood.slots, lambda function: function(likelihood))
        steps = split.steps(self._beta)

        # With V(t) the covariance of x in the risk set: U = Σ g r, I_βθ = Σ g V and I_θθ = Σ g² V.
        score, gross_cross = split.products(self._beta, steps, g)
        _, gross_square = split.products(self._beta, steps, g * g)
        cross = gross_cross - steps.mean_squares(g)
        square = gross_square - steps.mean_squares(g * g)
        inverse = positive_inverse(self._search.maximum.information)
        adjustment = inverse @ cross
        return Drift(
            coefficients=self._beta,
            coefficient_cov=inverse,
            score=score,
            covariance=square - cross @ adjustment,  # I_θθ − I_θβ I_ββ⁻¹ I_βθ
            # `square` is itself a difference, and is noise if x varies only where g is zero.
            gross=np.maximum(np.diag(square), 1e-3 * np.diag(gross_square)),
            row_scores=lambda: self._moments.scores(g) - self._moments.scores() @ adjustment,
        )

    # Prediction

    @cached_property
    def _baseline(self) -> Baseline:
        if self.sums is not None:
            return self.sums.baseline
        return Baseline.of(Timeline.of(self.sample), self._moments.steps, self._moments.rows.shift)

    def risk_scores(self, rows: NewRows) -> Array:
        x, offset = self._scaling.apply(rows.x, rows.offset, rows.stratum)
        return x @ self._beta + offset

    def own_risk_scores(self) -> Array:
        likelihood = self._search.cox.likelihood
        return likelihood.x @ self._beta + likelihood.offset

    def _relative_risk(self, rows: NewRows) -> Array:
        """exp(η), on the scale of the baseline's jumps."""
        return np.exp(np.minimum(self.risk_scores(rows) - self._baseline.shift, _MAX_LOG_RISK))

    def _scaled(self, baseline: Callable[[Array, Array], Array], paths: Paths) -> RowHazard:
        risk = self._relative_risk(paths.rows)
        return lambda rows, times: risk[rows] * baseline(paths.rows.stratum[rows], times)

    def cumulative_intensity(self, paths: Paths) -> RowHazard:
        return self._scaled(self._baseline.timeline.accumulator(self._baseline.hazard), paths)

    def intensity_for_simulation(self, paths: Paths) -> RowHazard:
        return self._scaled(self._baseline.timeline.interpolator(self._baseline.hazard), paths)

    def horizon(self, paths: Paths) -> Array:
        return self._baseline.timeline.end[paths.rows.stratum]

    def predict_survival(self, rows: NewRows, times: Array, given: Array) -> Array:
        # S = exp(−exp(η) (H₀(t) − H₀(given))), with H₀ looked up once for each stratum
        baseline = self._baseline.timeline.accumulator(self._baseline.hazard)
        strata, position = np.unique(rows.stratum, return_inverse=True)
        hazard = baseline(strata[:, None], times)[position]
        if np.isfinite(given).any():
            hazard -= baseline(rows.stratum, given)[:, None]
            # Negative only before `given`, where survival is one.
            np.maximum(hazard, 0.0, out=hazard)
        hazard *= -self._relative_risk(rows)[:, None]
        return np.exp(hazard, out=hazard)

    def predict_curves(
        self, paths: Paths, given: Array, conf_type: str, *, baseline: bool = False
    ) -> CurveSet:
        rows = paths.rows
        known = self._baseline
        scales = self._scaling.scales
        estimable = self.estimates.estimable
        root = matrix_root(
            (self.estimates.cov * scales * scales[:, None])[np.ix_(estimable, estimable)]
        )
        x, _ = self._scaling.apply(rows.x, rows.offset, rows.stratum)
        placement = Placement.along(known.timeline, paths, given)
        jumps = PredictedJumps(
            placement.layout,
            known.hazard,
            known.hazard_se,
            self._relative_risk(rows),
            x,
            known.hazard_slope,
            root,
        )
        return predicted_curves(self, paths, placement, jumps, conf_type, baseline=baseline)

    def baseline_curves(self, conf_type: str) -> CurveSet:
        paths = Paths.at_zero(self.source)
        if (np.abs(self.risk_scores(paths.rows) - self._baseline.shift) > _MAX_LOG_RISK).any():
            raise DataError(
                "Zero is so far from the covariates that the baseline there is out of numerical "
                "range. Centre them, as in center(x), or use predict_curves at realistic values."
            )
        return self.predict_curves(paths, paths.start, conf_type, baseline=True)

    # Saved state

    def own_state(self, *, rows: bool) -> State:
        if self.keeps_rows(rows):
            return {"unsettled": self.unsettled}
        return {"sums": CoxSums(self._scaling, self._baseline, self.null, self.null_meat).state()}

    def with_own_state(self, fields: Fields) -> Self:
        source = self.source
        estimable = self.estimates.estimable
        fields.require(
            self.estimates.names == source.predictors.design.names,
            "estimates",
            "are of another formula",
        )
        fields.require(np.isfinite(self.estimates.params[estimable]).all(), "estimates", "are NaN")
        for cov in self.estimates.cov, self.estimates.model_cov:
            if cov is not None:
                fields.require_covariance("estimates", cov[np.ix_(estimable, estimable)])
        if isinstance(source, Sample):
            require_events_at_known_times(fields, source)
            with np.errstate(over="ignore"):
                squares = np.einsum("ij,ij->j", source.x, source.x)[estimable]
            fields.require(np.isfinite(squares).all(), "data", "are out of range")
            return replace(self, unsettled=fields.flags("unsettled", int(estimable.sum())))
        sums = CoxSums.from_state(
            fields.part("sums"), estimable, source.n_strata, self.specification.robust
        )
        return replace(self, sums=sums)
