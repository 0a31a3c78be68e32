"""Parametric survival along covariate paths."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from survproc.data.paths import Paths
from survproc.data.predictors import NewRows
from survproc.data.sample import Sample
from survproc.engine.arrays import Array, ratio, scatter
from survproc.models.aft.clock import Ageing, Clock
from survproc.models.aft.laws import Family, Law
from survproc.models.aft.lifetimes import Lives, UncertainLives
from survproc.results.base import normal_quantile
from survproc.results.continuous import ContinuousCurves
from survproc.results.curves import Curves
from survproc.results.intervals import limits
from survproc.results.model import FittedModel


def scale_rows(sample: Sample, family: Family, rows: NewRows) -> Array:
    """The columns of the model for log σ, for new rows."""
    if "scale" in sample.extras:
        return sample.extras["scale"][0].design.matrix(rows.table)
    return np.eye(sample.n_strata)[rows.stratum][:, : sample.n_strata * family.free_scale]


@dataclass(frozen=True)
class PathDesign:
    """Rows on the user's scale, with the clock that joins them.

    Parameters may have a further axis of draws, which is then the last axis of every result.
    """

    log_time: bool
    x: Array
    s: Array
    offset: Array
    clock: Clock | None

    @classmethod
    def of(
        cls, sample: Sample, family: Family, rows: NewRows, clock: Clock | None = None
    ) -> "PathDesign":
        s = scale_rows(sample, family, rows)
        return cls(family.log_time, rows.x, s, rows.offset, clock if family.log_time else None)

    def take(self, rows: slice) -> "PathDesign":
        """Some of the rows, where no clock joins them."""
        return PathDesign(self.log_time, self.x[rows], self.s[rows], self.offset[rows], None)

    def eta(self, params: Array) -> Array:
        return ((self.x @ params[: self.x.shape[1]]).T + self.offset).T

    def log_scale(self, params: Array) -> Array:
        return self.s @ params[self.x.shape[1] :][: self.s.shape[1]]

    def lives(self, params: Array, law: Law, rows: Array, times: Array) -> Lives:
        """For each row, the lives with fixed covariates that reach the same age at these times."""
        eta = self.eta(params)
        location = eta[rows]
        if self.clock is not None:
            age, elapsed = Ageing.of(self.clock, eta).age(rows, times), times
            elapsed = elapsed[..., None] if eta.ndim > 1 else elapsed
            known = (age > 0) & np.isfinite(age)
            location = np.where(known, np.log(elapsed / age), location)
        return Lives(law, self.log_time, location, self.log_scale(params)[rows])

    def hazard_function(self, params: Array, law: Law) -> Any:
        """The cumulative hazard of each row at given times."""

        def cumulative(rows: Array, times: Array) -> Array:
            with np.errstate(all="ignore"):
                lives = self.lives(params, law, rows, times)
                return lives.cumulative_hazard(times[..., None] if params.ndim > 1 else times)

        return cumulative

    def uncertain(
        self, family: Family, params: Array, root: Array, rows: Array, times: Array
    ) -> UncertainLives:
        p, linear = self.x.shape[1], self.x.shape[1] + self.s.shape[1]
        moves = self.x @ root[:p]
        location_loadings = moves[rows]
        with np.errstate(all="ignore"):
            lives = self.lives(params, family.law_at(params[linear:]), rows, times)
            if self.clock is not None:
                ageing = Ageing.of(self.clock, self.eta(params))
                accrued = self.clock.accrued(ageing.speed[:, None] * moves)[rows]
                excess = accrued - ageing.accrued[rows, None] * location_loadings
                location_loadings = location_loadings + ratio(
                    excess, ageing.age(rows, times)[..., None]
                )
        scale_loadings = (self.s @ root[p:linear])[rows]
        return UncertainLives(
            lives, family.law_at, params[linear:], location_loadings, scale_loadings, root[linear:]
        )


@dataclass(frozen=True)
class Stretches:
    """Row i adds its hazard on ``(begin[i], stop[i]]`` to curve ``curve[i]``."""

    curve: Array
    begin: Array
    stop: Array
    broken: Array

    @classmethod
    def of(cls, paths: Paths, given: Array) -> "Stretches":
        begin = np.minimum(
            np.maximum(np.where(paths.start > 0, paths.start, -np.inf), given), paths.stop
        )
        return cls(paths.curve, begin, paths.stop, paths.broken)

    def total(self, function: Any, times: Array) -> Array:
        """Each curve's sum over its rows of ``function(rows, t) − function(rows, begin)``."""
        rows, begin = np.arange(len(self.curve))[:, None], self.begin[:, None]
        until = np.clip(np.nan_to_num(times[self.curve], posinf=np.inf), begin, self.stop[:, None])
        changes = function(rows, until) - function(rows, begin)
        totals = scatter(self.curve, len(self.broken), np.ones(len(rows)), changes)
        totals[self.broken] = np.nan
        return totals


def quadrature(horizon: float) -> tuple[Array, Array]:
    """Gauss nodes and weights on panels that crowd towards zero, where a hazard may be infinite."""
    edges = horizon * np.concatenate([[0], 2.0 ** np.arange(-40, -6, 0.5), np.arange(1, 65) / 64])
    nodes, weights = special.roots_legendre(6)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


@dataclass(frozen=True)
class ParametricSurvival:
    """Survival with delta-method errors; ``root @ root.T`` is the covariance of ``params``."""

    family: Family
    course: PathDesign
    stretches: Stretches
    params: Array
    root: Array
    alpha: float
    conf_type: str

    def _hazard(self, times: Array) -> tuple[Array, Array]:
        def with_loadings(rows: Array, at: Array) -> Array:
            lives = self.course.uncertain(self.family, self.params, self.root, rows, at)
            hazard = np.minimum(lives.estimate(lambda life: life.cumulative_hazard(at)), 1e100)
            loadings = np.clip(
                lives.loadings(lambda life: life.cumulative_hazard(at)), -1e100, 1e100
            )
            return np.concatenate([hazard[..., None], loadings], axis=-1)

        totals = self.stretches.total(with_loadings, times)
        return np.maximum(totals[..., 0], 0.0), totals[..., 1:]

    def values(self, times: Array) -> tuple[Array, ...]:
        hazard, loadings = self._hazard(times)
        se, z, survival = (
            np.linalg.norm(loadings, axis=-1),
            normal_quantile(self.alpha),
            np.exp(-hazard),
        )
        if self.conf_type == "plain":
            return survival, survival * se, *limits(survival, survival * se, z, "survival", "plain")
        lower, upper = limits(
            hazard, se, z, "positive", "plain" if self.conf_type == "log" else "log"
        )
        return survival, survival * se, np.exp(-upper), np.exp(-lower)

    def areas(self, horizon: float) -> tuple[Array, sparse.csr_array]:
        nodes, weights = quadrature(horizon)
        hazard, loadings = self._hazard(np.tile(nodes, (len(self.stretches.broken), 1)))
        pieces = np.exp(-hazard) * weights
        return pieces.sum(axis=1), sparse.csr_array(np.einsum("ct,ctd->cd", pieces, loadings))


def survival_curves(
    fit: FittedModel, paths: Paths, function: Any, conf_type: str, title: str
) -> Curves:
    """Tabulate a function of time to the end of each path, or else of follow-up."""
    response = fit._sample.response
    times = np.concatenate([response.stop, [] if response.upper is None else response.upper])
    end = np.full(len(paths.labels), np.nan)
    np.fmax.at(
        end,
        paths.curve,
        np.where(np.isinf(paths.stop), times[np.isfinite(times)].max(), paths.stop),
    )
    return ContinuousCurves.on_grid(
        function,
        paths.labels,
        0.0,
        end,
        alpha=fit.alpha,
        conf_type=conf_type,
        _title=title,
        _quantity="Survival probability",
        _kind="survival",
        _facts=(fit.formula,),
        _time_unit=response.time_unit,
    )
