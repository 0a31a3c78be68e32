"""The Cox model with a shared frailty, λ(t) = Y(t) Z λ₀(t) exp(x'β), with one Z for each group."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd

from survproc.data.partitions import Partitions
from survproc.data.paths import Paths
from survproc.data.predictors import NewRows
from survproc.data.sample import Sample, in_memory
from survproc.data.source import Source
from survproc.data.special_terms import Frailty
from survproc.data.tables import listing
from survproc.engine.arrays import Array, scatter
from survproc.engine.linalg import matrix_root
from survproc.engine.newton import Objective
from survproc.engine.sandwich import meat
from survproc.errors import DataError
from survproc.models.cox.extended import ExtendedCoxModel
from survproc.models.cox.extended_estimation import Problem
from survproc.models.cox.frailty_curves import (
    Frailties,
    FrailtyJumps,
    Population,
    with_gamma_limits,
)
from survproc.models.cox.frailty_errors import (
    FEW_GROUPS,
    FrailtyIntensity,
    GroupErrors,
    coefficient_scores,
    with_directions,
)
from survproc.models.cox.frailty_estimation import FrailtySearch
from survproc.models.cox.frailty_groups import (
    fitted_groups,
    frailty_of,
    independent_units,
    new_groups,
    refuse_hidden_by_strata,
    subjects_note,
)
from survproc.models.cox.frailty_laws import LAWS
from survproc.models.cox.frailty_likelihood import FrailtyLikelihood, FrailtyPoint
from survproc.models.cox.frailty_variance import (
    LARGEST_VARIANCE,
    NO_VARIANCE,
    VarianceEvidence,
    VarianceProfile,
)
from survproc.models.cox.likelihood import RiskSetMoments
from survproc.models.cox.penalties import Tuning
from survproc.models.cox.prediction import ErrorTerms
from survproc.models.cox.residuals import WeightedInformation
from survproc.models.cox.specification import CoxSpecification
from survproc.results.capabilities import Drift, RandomEffects
from survproc.results.contract import model_record
from survproc.results.curve_set import CurveSet
from survproc.results.intensity import RowHazard
from survproc.results.notes import report
from survproc.results.predicted import Placement, predicted_curves
from survproc.storage.state import Fields, State

# With this many events in the average group, its frailty is known well enough to be a parameter.
_LARGE_GROUP = 10
# "marginal", "conditional", a number for each row, or None for each row's own group if it is known.
Choice = str | float | Array | None


class _WithoutRows(NamedTuple):
    errors: GroupErrors
    hazard_slope: Array
    evidence: VarianceEvidence


@model_record
class FrailtyModel(ExtendedCoxModel, RandomEffects):
    """``log_frailties`` holds ŵ for each group, and ``frailty_df`` what they count for together.

    ``typical`` is that of `Population`.
    """

    kind = "frailty cox"
    handles = (*ExtendedCoxModel.handles, "frailty")

    variance: float
    log_frailties: Array
    frailty_df: float
    typical: float
    known_point: FrailtyPoint | None = None
    kept: _WithoutRows | None = None

    @classmethod
    def fit(cls, source: Sample | Partitions, specification: CoxSpecification) -> Self:
        sample = in_memory(source)
        sample.require_events("a Cox model")
        problem = Problem.of(sample, specification)
        frailty = frailty_of(sample)
        group = fitted_groups(sample)
        refuse_hidden_by_strata(sample, group)
        units = independent_units(sample, group)
        solve = FrailtySearch(problem, frailty, group).solve
        strengths, solved = Tuning(problem.penalties, solve, problem.at_start).run()
        point = solved.point
        products = None
        if specification.robust:
            scores = coefficient_scores(point)
            products = meat(scatter(units, units.max() + 1, sample.weights, scores))
        model = cls._at_solution(
            sample,
            problem,
            strengths,
            solved,
            products,
            variance=point.theta if point.theta > NO_VARIANCE else 0.0,
            log_frailties=point.w * (point.theta > NO_VARIANCE),
            frailty_df=solved.further_df,
            typical=point.problem.law.typical(point.theta, point.expected),
            known_point=point,
        )
        unbounded = frailty.variance is None and point.theta >= LARGEST_VARIANCE
        rising = (
            f"{frailty.source}: the variance is still rising at {LARGEST_VARIANCE:g}, so the groups "
            "all but settle the outcome. Use strata() in its place, or hold the variance with theta=."
        )
        notes = report(
            rising if unbounded else None,
            None if specification.robust else subjects_note(sample, group),
        )
        estimates = model.estimates
        converged = estimates.converged and not unbounded
        estimates = replace(estimates, converged=converged, notes=estimates.notes + notes)
        return replace(model, estimates=estimates)

    @property
    def frailty(self) -> Frailty:
        return frailty_of(self.source)

    @property
    def _theta(self) -> float:
        return max(self.variance, NO_VARIANCE)

    @property
    def _population(self) -> Population:
        return Population(self.frailty.dist, self._theta, self.typical)

    # The likelihood

    @cached_property
    def point(self) -> FrailtyPoint:
        if self.known_point is not None:
            return self.known_point
        likelihood = FrailtyLikelihood(
            self._rows.cox.likelihood,
            fitted_groups(self.sample),
            len(self.log_frailties),
            LAWS[self.frailty.dist],
            self._penalty,
        )
        return FrailtyPoint(likelihood, self._theta, self._beta, self.log_frailties)

    @cached_property
    def _moments(self) -> RiskSetMoments:
        return self.point.moments

    def _maximised(self) -> Objective:
        raise DataError(
            "A frailty fit has Wald intervals for its coefficients: use conf_int(). For the "
            "variance, use frailty_interval()."
        )

    @property
    def coefficient_df(self) -> float:
        """With the frailties integrated out, only a penalty makes a coefficient count for less."""
        asked = self.source.predictors.special.penalties
        free = self.estimates.estimable.copy()
        for term in self.terms:
            free[term.columns] &= all(term.name not in penalty.terms for penalty in asked)
        return int(free.sum()) + (float(self.degrees.sum()) if asked else 0)

    @property
    def integrated_loglik(self) -> float:
        # Unlike the variance's own likelihood, this one does not integrate over β.
        point = self.point
        integration = point.problem.law.integration(point.theta, point.known_coefficients)
        on_beta = point.beta @ self._penalty @ point.beta / 2
        return point.loglik + on_beta + (integration if self.variance else 0.0)

    @cached_property
    def variance_profile(self) -> VarianceProfile:
        return VarianceProfile(self.point, self.specification.max_iter)

    @cached_property
    def evidence(self) -> VarianceEvidence:
        if self.kept is not None:
            return self.kept.evidence
        alpha = self.specification.alpha if self.frailty.variance is None else None
        return self.variance_profile.evidence(alpha)

    @cached_property
    def errors(self) -> GroupErrors:
        if self.kept is not None:
            return self.kept.errors
        return GroupErrors.of(self.point, estimated=self.frailty.variance is None)

    # Checks

    def influences(self) -> FrailtyIntensity:
        point = self.point
        count = len(point.w)
        few_and_large = count <= FEW_GROUPS and point.events.mean() >= _LARGE_GROUP
        by_rows = few_and_large and not self.specification.robust
        root = self.errors.root(matrix_root(self._inverse))
        root = root[:, :-1] if by_rows else root
        return FrailtyIntensity(
            with_directions(point, self.errors.columns),
            self.sample.stratum,
            root @ root.T,
            df=self.df if by_rows else self.df - self.frailty_df,
            point=point,
            errors=self.errors,
            units=None if by_rows else independent_units(self.sample, point.problem.group),
        )

    def _weighted_information(self, g: Array) -> WeightedInformation:
        """As for an ordinary fit, but with the frailties maximised out."""
        point = self.point
        given = WeightedInformation.of(g, point.moments.steps, point.moments.products)
        with_groups = point.problem.totals(point.moments.expected_slope(g))
        return given._replace(
            cross=given.cross - point.response.T @ with_groups,
            square=given.square - with_groups.T @ point.solve_groups(with_groups),
        )

    def drift(self, g: Array) -> Drift:
        contrasts = self._drift_basis().contrasts

        def row_scores() -> Array:
            intensity = cast(FrailtyIntensity, self.intensity)
            moments = intensity.moments
            cross = moments.products(g).gross_information - moments.steps.mean_squares(g)
            adjustment = cross[:, : len(contrasts)] @ contrasts
            return self._moments.scores(g) @ contrasts - intensity.parameters @ adjustment

        units = cast(FrailtyIntensity, self.intensity).units
        return replace(super().drift(g), row_scores=row_scores, units=units)

    # Prediction

    def frailties_of(self, rows: NewRows, choice: Choice = None) -> Frailties:
        nobody = np.full(len(rows.x), -1)
        if not isinstance(choice, str | None):
            return Frailties(np.broadcast_to(choice, len(nobody)).astype(float), nobody)
        group = nobody
        if choice != "marginal":
            group = new_groups(self.frailty, rows.table, len(nobody), required=choice is not None)
        return Frailties(np.append(np.exp(self.log_frailties), np.nan)[group], group)

    def linear_predictor(self, rows: NewRows) -> Array:
        group = self.frailties_of(rows).group
        return super().linear_predictor(rows) + np.append(self.log_frailties, 0.0)[group]

    def _group_columns(self, group: Array) -> Array:
        return self.errors.columns[group] * (group >= 0)[:, None]

    def _root(self) -> Array:
        return self.errors.root(matrix_root(self._on_standard_scale(self.estimates.cov)))

    def log_frailty_se(self, x: Array, group: Array) -> Array:
        """The standard error of x'β + w at the estimated θ, for x on the standard scale."""
        loadings = np.hstack([x, self._group_columns(group)]) @ self._root()[:, :-1]
        return np.hypot(np.linalg.norm(loadings, axis=1), np.append(self.errors.own_se, 0.0)[group])

    def linear_predictor_se(self, rows: NewRows) -> Array:
        x = self.linear_columns(rows) @ self._scaling.to_original
        return self.log_frailty_se(x, self.frailties_of(rows).group)

    def cumulative_intensity(self, paths: Paths, choice: Choice = None) -> RowHazard:
        at_one = super().cumulative_intensity(paths)
        value = self.frailties_of(paths.rows, choice).value
        return lambda rows, times: self._population.mixed(value[rows], at_one(rows, times)).hazard

    def drawn_intensity(self, paths: Paths, rng: np.random.Generator) -> RowHazard:
        at_one = self.intensity_for_simulation(paths)
        group = new_groups(self.frailty, paths.rows.table, len(paths.curve), any_label=True)
        # A path with no group is one of its own.
        group = np.where(group < 0, group.max(initial=0) + 1 + paths.curve, group)
        drawn = self._population.draw(group.max(initial=0) + 1, rng)[group]
        return lambda rows, times: drawn[rows] * at_one(rows, times)

    def predict_survival(
        self, rows: NewRows, times: Array, given: Array, choice: Choice = None
    ) -> Array:
        cumulative = self.cumulative_intensity(Paths.unchanging(rows, rows.index), choice)
        each = np.arange(len(rows.x))[:, None]
        return np.exp(np.minimum(cumulative(each, given[:, None]) - cumulative(each, times), 0.0))

    @cached_property
    def _group_hazard_slope(self) -> Array:
        if self.kept is not None:
            return self.kept.hazard_slope
        columns = self.errors.columns[self.point.problem.group]
        return self._moments.of_columns(columns).steps.hazard_slope

    def predict_curves(
        self,
        paths: Paths,
        given: Array,
        conf_type: str,
        *,
        baseline: bool = False,
        choice: Choice = None,
    ) -> CurveSet:
        rows = paths.rows
        count = len(paths.labels)
        by_row = self.frailties_of(rows, 1.0 if baseline else choice)
        by_curve = Frailties(np.ones(count), np.full(count, -1))
        by_curve.value[paths.curve] = by_row.value
        by_curve.group[paths.curve] = by_row.group
        rows.table.refuse(
            by_curve.group[paths.curve] != by_row.group,
            f"A path changes its {self.frailty.by.source}",
            "Keep each path in one group.",
        )

        # What was survived tells of an unknown frailty, so the hazard is followed from the start.
        placement = Placement.along(self._baseline.timeline, paths, np.full(len(given), -np.inf))
        layout = placement.layout
        survived = layout.slot < self._baseline.timeline.position(rows.stratum, given)[layout.row]
        errors = ErrorTerms(
            np.hstack([self._coded(rows)[0], self._group_columns(by_row.group)]),
            np.hstack([self._baseline.hazard_slope, self._group_hazard_slope]),
            self._root(),
        )
        jumps = FrailtyJumps(
            self._jumps(rows, layout, errors),
            self._population,
            self.errors.variance_se,
            by_curve,
            np.append(self.errors.own_se, 0.0)[by_curve.group],
            np.bincount(paths.curve[layout.row[survived]], minlength=count),
        )
        facts = (_description(by_row),)
        curves = predicted_curves(
            self, paths, placement, jumps, conf_type, baseline=baseline, facts=facts
        )
        is_skewed = self.frailty.dist == "gamma" and self.variance and (by_row.group >= 0).any()
        return with_gamma_limits(curves, jumps) if is_skewed and conf_type == "log-log" else curves

    # Saved state

    def own_state(self, *, rows: bool) -> State:
        state = super().own_state(rows=rows) | {
            "variance": self.variance,
            "log_frailties": self.log_frailties,
            "frailty_df": self.frailty_df,
            "typical": self.typical,
        }
        if not self.keeps_rows(rows):
            state["group_errors"] = self.errors.state()
            state["group_hazard_slope"] = self._group_hazard_slope
            state["evidence"] = self.evidence._asdict()
        return state

    @classmethod
    def own_fields(cls, fields: Fields, source: Source) -> dict[str, Any]:
        fields.require(source.predictors.special.frailty, "data", "have no frailty")
        log_frailties = fields.finite("log_frailties", len(frailty_of(source).levels), low=-1e4)
        fields.require(log_frailties.max() < 500, "log_frailties", "are out of range")
        return super().own_fields(fields, source) | {
            "variance": fields.number("variance", 0, 1000),
            "log_frailties": log_frailties,
            "frailty_df": fields.number("frailty_df", 0, len(log_frailties)),
            "typical": fields.number("typical", 1e-300, 1),
        }

    def with_own_state(self, fields: Fields) -> Self:
        model = super().with_own_state(fields)
        if model.sums is None:
            return model
        width = int(self.estimates.estimable.sum())
        errors = GroupErrors.from_state(fields.part("group_errors"), len(self.log_frailties), width)
        slots = len(model.sums.baseline.hazard)
        slope = fields.floats("group_hazard_slope", slots, errors.columns.shape[1])
        numbers = map(fields.part("evidence").number, VarianceEvidence.__annotations__)
        evidence = VarianceEvidence(*numbers)
        return replace(model, kept=_WithoutRows(errors, slope, evidence))


def _description(frailties: Frailties) -> str:
    marginal = np.isnan(frailties.value)
    if marginal.all():
        return "Averaged over the frailty (marginal)"
    if (frailties.group < 0).all():
        return f"At a frailty of {listing(pd.unique(frailties.value))}"
    return "At each group's predicted frailty" + ", or for a new group averaged" * bool(
        marginal.any()
    )
