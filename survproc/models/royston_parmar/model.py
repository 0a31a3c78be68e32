"""The model ``g(S(t | x)) = s(log t) + x'β``, fitted by maximum likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from survproc.data.design import Term
from survproc.data.paths import Paths
from survproc.data.predictors import NewRows
from survproc.data.sample import Sample
from survproc.engine.arrays import Array, blocks
from survproc.engine.linalg import matrix_root, positive_inverse, spans
from survproc.engine.newton import MAX_ITER
from survproc.engine.sandwich import meat, sandwich
from survproc.errors import DataError, check_choice, check_count
from survproc.models.royston_parmar.basis import FAR, choose_knots, event_time_quantiles, log_time
from survproc.models.royston_parmar.design import SplineDesign
from survproc.models.royston_parmar.estimation import estimate, set_up, trouble
from survproc.models.royston_parmar.likelihood import Likelihood
from survproc.models.royston_parmar.links import LINKS, Link
from survproc.models.royston_parmar.lives import Lives, Predicted
from survproc.models.royston_parmar.negative import negative_note, whole_lives
from survproc.models.royston_parmar.refusals import refuse_unsuitable
from survproc.models.royston_parmar.splines import Falls, RowSplines
from survproc.results.capabilities import ChangingEffects, MaximumLikelihood
from survproc.results.contract import model_record
from survproc.results.estimates import Estimates, Specification, mean_weight
from survproc.results.intensity import RowHazard
from survproc.results.intervals import normal_quantile
from survproc.results.notes import report
from survproc.results.parametric import ParametricModel
from survproc.storage.state import Fields, State

_MOST_DF = 50
# A mean holds about this many numbers for each row, and a quantile or a hazard for each key.
_CELLS_OF_A_MEAN = 1000
_CELLS_OF_A_KEY = 16
_BLOCK_CELLS = 1 << 18

# A function of the lives, the times or probabilities asked for, and a column of times survived.
Prediction = Callable[[Lives, Array, Array], Predicted]


@dataclass(frozen=True, kw_only=True)
class SplineSpecification(Specification):
    """``knots`` are the inner ones, as times, if they are not to be quantiles."""

    df: int = 3
    link: str = "hazard"
    knots: tuple[float, ...] | None = None
    max_iter: int = MAX_ITER

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("df", self.df)
        if self.df > _MOST_DF:
            raise DataError(f"The spline may have df={_MOST_DF} at most. Most data need 2 to 5.")
        check_choice("link", self.link, LINKS)
        check_count("max_iter", self.max_iter)
        if self.knots is None:
            return
        if len(self.knots) != self.df - 1:
            raise DataError(f"These knots= make df={len(self.knots) + 1}. Leave out df={self.df}.")
        if (np.diff(self.knots) <= 0).any():
            raise DataError("Two of knots= fall together. Give each time once.")


@model_record
class RoystonParmarModel(ParametricModel, MaximumLikelihood, ChangingEffects):
    kind = "royston parmar"
    handles = ("strata", "intervals", "robust", "tt")
    sensitive_to_rounding = True
    ratio_depends_on_others = True

    specification: SplineSpecification
    # All the knots of the baseline, as times.
    knots: Array = field(default_factory=lambda: np.zeros(0))
    # The median event time, at which an effect that changes counts in the linear predictor.
    median_time: float = 1.0
    # root @ root.T is the covariance; it is taken before the ill-conditioned change of basis.
    root: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def fit(cls, source: Sample, specification: SplineSpecification) -> Self:
        cls.refuse_unhandled(source)
        refuse_unsuitable(source)
        knots = choose_knots(source, specification.df, specification.knots)
        design = SplineDesign(source.predictors, knots)
        scaled = set_up(source, design, LINKS[specification.link].law)
        maximum = estimate(scaled, source, specification.max_iter)
        cov = positive_inverse(maximum.information)
        products = None
        if specification.robust:
            products = meat(source.unit_totals(scaled.likelihood.row_scores(maximum.params)))
            cov = sandwich(cov, products)
        estimates = Estimates.at_maximum(
            maximum,
            design.names,
            estimable=scaled.estimable,
            to_original=scaled.to_original,
            score_products=products,
            weight=mean_weight(source),
            trouble=trouble(scaled, maximum),
        )
        model = cls(
            source=source,
            specification=specification,
            estimates=estimates,
            knots=knots,
            median_time=float(event_time_quantiles(source, np.array([0.5]))[0]),
            root=scaled.to_original @ matrix_root(cov),
        )
        notes = estimates.notes + report(model.negative_note())
        return replace(model, estimates=replace(estimates, notes=notes))

    # Description

    @property
    def link(self) -> Link:
        return LINKS[self.specification.link]

    @cached_property
    def design(self) -> SplineDesign:
        return SplineDesign(self.source.predictors, self.knots)

    @property
    def title(self) -> str:
        return f"Royston–Parmar model on the {self.specification.link} scale"

    @property
    def terms(self) -> list[Term]:
        return [*super().terms, *self.design.time_terms]

    @property
    def changing_columns(self) -> set[str]:
        """The columns of the data that some ``tt`` term reads."""
        designs = self.source.predictors.further.values()
        return {column for design in designs for column in design.columns}

    @property
    def constant_terms(self) -> list[Term]:
        """The terms whose coefficients are their whole effect."""
        design = self.source.predictors.design
        changing = self.changing_columns
        return [term for term in super().terms if changing.isdisjoint(design.read_by(term))]

    @property
    def ratio_name(self) -> str | None:
        return self.link.ratio_name if self.constant_terms else None

    @property
    def effect_name(self) -> str | None:
        return self.link.ratio_name

    def nests_in(self, other: "RoystonParmarModel") -> bool:
        if self.link != other.link:
            return False
        small, large = (set_up(fit.sample, fit.design, fit.link.law) for fit in (self, other))
        return spans(large.stacked, np.column_stack([small.stacked, small.offset - large.offset]))

    # The intensity

    def lives(self, rows: NewRows, params: Array | None = None, part: slice = slice(None)) -> Lives:
        params = self.estimates.params if params is None else params
        coefficients = self.design.coefficients(rows, params[:, None], part)[..., 0]
        coefficients[:, 0] += rows.offset[part]
        return Lives(self.link, RowSplines(self.design.basis, coefficients))

    def cumulative_intensity_at(self, params: Array, paths: Paths) -> RowHazard:
        return self.lives(paths.rows, params).cumulative_hazard

    def intensity_for_simulation(self, paths: Paths) -> RowHazard:
        lives = self.lives(paths.rows)
        falls = self.falls(paths.rows, paths.start, paths.stop)
        return lives.never_falling() if len(falls.row) else lives.cumulative_hazard

    def intensity_with_loadings(self, paths: Paths, rows: Array, times: Array) -> Array:
        lives = self.lives(paths.rows)
        moves = self.design.coefficients(paths.rows, self.root)
        with np.errstate(all="ignore"):
            gradient = lives.cumulative_hazard_gradient(rows, times)
        hazard = np.minimum(lives.cumulative_hazard(rows, times), 1e100)
        loadings = np.einsum("...f,...fe->...e", gradient, moves[rows])
        return np.concatenate([hazard[..., None], np.clip(loadings, -1e100, 1e100)], axis=-1)

    def row_scores(self) -> Array:
        likelihood = Likelihood.of(self.sample, self.design, self.link.law)
        return likelihood.row_scores(self.estimates.params)

    @cached_property
    def _always_rises(self) -> bool:
        """Without ``tt`` every row has the slope of its stratum, so only those need be looked at."""
        if self.design.time_blocks:
            return False
        baselines = self.lives(Paths.at_zero(self.source).rows).splines
        far = np.full(self.source.n_strata, FAR)
        return len(baselines.falls(-far, far).row) == 0

    def falls(
        self, rows: NewRows, after: Array | float = 0, until: Array | float = np.inf
    ) -> Falls:
        """Where each row's hazard is negative, between its own two times."""
        after = np.broadcast_to(after, len(rows.x))
        until = np.maximum(after, until)
        found = [Falls(np.zeros(0, dtype=np.intp), np.zeros(0), np.zeros(0))]
        if self._always_rises:
            return found[0]
        for part in blocks(len(after), _CELLS_OF_A_KEY, _BLOCK_CELLS):
            splines = self.lives(rows, part=part).splines
            row, begin, end = splines.falls(log_time(after[part]), log_time(until[part]))
            found.append(Falls(row + part.start, begin, end))
        return Falls(*map(np.concatenate, zip(*found, strict=True)))

    def own_falls(self) -> Falls:
        return self.falls(self.sample.as_new_rows(), *whole_lives(self.sample))

    def negative_note(self) -> str | None:
        has_tt = bool(self.design.time_blocks)
        return negative_note(self.own_falls(), len(self.sample), fitted=True, has_tt=has_tt)

    def warn_if_negative(
        self, rows: NewRows, after: Array | float = 0, until: Array | float = np.inf
    ) -> None:
        falls = self.falls(rows, after, until)
        has_tt = bool(self.design.time_blocks)
        report(negative_note(falls, len(rows.index), fitted=False, has_tt=has_tt))

    # Prediction

    def linear_columns(self, rows: NewRows) -> Array:
        """All of z but its baseline, at the time of the rows or else the median event time."""
        if not self.design.time_blocks:
            return rows.x
        count = len(rows.x)
        u = np.full(count, np.log(self.median_time if rows.time is None else rows.time))
        return self.design.matrix(rows, np.arange(count), u)[:, : self.design.gamma.start]

    def risk_scores(self, rows: NewRows) -> Array:
        return self.linear_predictor(rows)

    def predict_survival(self, rows: NewRows, times: Array, given: Array) -> Array:
        # Up to the time survived it is one, also if the hazard before then is negative.
        with np.errstate(invalid="ignore"):
            survival = super().predict_survival(rows, times, given)
        return np.where(times <= given[:, None], 1.0, survival)

    def predict(
        self, rows: NewRows, function: Prediction, keys: Array, given: Array
    ) -> tuple[Array, ...]:
        """The estimate, its se, and limits made on the log scale, each of shape (rows, keys)."""
        estimate = np.empty((len(given), len(keys)))
        log_se = np.empty_like(estimate)
        cells = _CELLS_OF_A_MEAN if function is Lives.remaining_life else _CELLS_OF_A_KEY
        with np.errstate(all="ignore"):
            for part in blocks(len(given), cells * len(keys), _BLOCK_CELLS):
                found = function(self.lives(rows, part=part), keys, given[part, None])
                moves = self.design.coefficients(rows, self.root, part)
                estimate[part] = found.estimate
                log_se[part] = np.linalg.norm(found.log_gradient @ moves, axis=-1)
            log_se[~np.isfinite(estimate)] = np.nan
            factor = np.exp(normal_quantile(self.specification.alpha) * log_se)
            factor[estimate < 0] = np.nan
            # An estimate that has underflowed may still have no upper limit.
            upper = np.where(np.isinf(factor), np.inf, estimate * factor)
            return estimate, np.abs(estimate) * log_se, estimate / factor, upper

    def log_hazard_ratio(self, rows: NewRows, times: Array) -> tuple[Array, Array]:
        self.warn_if_negative(rows)
        with np.errstate(all="ignore"):
            sign, log_hazard, gradient = self.lives(rows).log_hazard(times)
            log_hazard = np.where((sign > 0) & (times > 0), log_hazard, np.nan)
            loadings = gradient @ self.design.coefficients(rows, self.root)
            log_se = np.linalg.norm(loadings[1:] - loadings[0], axis=-1)
            return log_hazard[1:] - log_hazard[0], log_se

    @property
    def event_span(self) -> tuple[float, float]:
        return float(self.knots[0]), float(self.knots[-1])

    # Saved state

    def own_state(self, *, rows: bool) -> State:
        return {"knots": self.knots, "median_time": self.median_time, "root": self.root}

    def with_own_state(self, fields: Fields) -> Self:
        knots = fields.finite("knots", self.specification.df + 1, low=5e-324)
        fields.require((np.diff(np.log(knots)) > 0).all(), "knots", "do not increase")
        predictors = self.source.predictors
        effects = predictors.special.time_effects
        smooth = all(effect.shape in ("log", "spline") for effect in effects)
        known = list(predictors.further) == [effect.source for effect in effects]
        fields.require(smooth and known, "data", "have terms that this model cannot fit")
        names = self.estimates.names
        fields.require(self.source.n_strata <= len(names), "data", "have too many strata")
        same = SplineDesign(predictors, knots).names == names
        fields.require(same, "estimates", "are of another model")
        return replace(
            self,
            knots=knots,
            median_time=fields.number("median_time", 5e-324, np.finfo(float).max),
            root=fields.floats("root", len(names), None),
        )
