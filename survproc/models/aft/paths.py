"""Parametric survival along covariate paths."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from survproc.data.clock import Ageing, Clock
from survproc.data.predictors import NewRows
from survproc.data.source import Source
from survproc.engine.arrays import Array, ratio
from survproc.models.aft.families import FAMILIES, Family, family_of
from survproc.models.aft.laws import Law
from survproc.models.aft.lifetimes import Lives, UncertainLives
from survproc.models.aft.piecewise import PiecewiseFamily, piecewise_family
from survproc.results.intensity import RowHazard
from survproc.results.intervals import CONF_TYPES
from survproc.results.path_survival import DeltaMethodSurvival, Stretches
from survproc.storage.state import Fields, State


def scale_width(source: Source, family: Family) -> int:
    """The number of columns in the model for log σ."""
    by_formula = source.predictors.further.get("scale")
    if by_formula is not None:
        return len(by_formula.names)
    return source.n_strata if family.free_scale else 0


def family_state(dist: str, family: Family) -> State:
    if not isinstance(family, PiecewiseFamily):
        return {"dist": dist}
    return {"dist": dist, "cuts": family.cuts, "knots": family.knots, "basis": family.basis}


def read_family(fields: Fields) -> tuple[str, Family]:
    dist = fields.text("dist", [*FAMILIES, "piecewise"])
    if dist != "piecewise":
        return dist, FAMILIES[dist]
    cuts = fields.finite("cuts", None, low=0)
    knots = fields.finite("knots", None)
    fields.require(len(cuts) and len(knots) and cuts[0] == 0, "cuts", "do not begin at zero")
    fields.require_sorted("cuts", cuts)
    return dist, piecewise_family(cuts, knots, fields.finite("basis", len(cuts), len(knots)))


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
    log_fixed_scale: float

    @classmethod
    def of(
        cls, source: Source, family: Family, rows: NewRows, clock: Clock | None = None
    ) -> "PathDesign":
        s = rows.further.get("scale")
        if s is None:
            s = np.eye(source.n_strata)[rows.stratum][:, : scale_width(source, family)]
        clock = clock if family.log_time else None
        return cls(family.log_time, rows.x, s, rows.offset, clock, family.log_fixed_scale)

    def state(self) -> State:
        return {"x": self.x, "scale_x": self.s, "offset": self.offset}

    @classmethod
    def from_state(cls, fields: Fields, family: Family, stretches: Stretches) -> "PathDesign":
        count = len(stretches.curve)
        clock = Clock.of_rows(stretches.curve, stretches.stop) if family.log_time else None
        x = fields.finite("x", count, None)
        return cls(
            family.log_time,
            x,
            fields.finite("scale_x", count, None),
            fields.finite("offset", count),
            clock,
            family.log_fixed_scale,
        )

    def n_params(self, family: Family) -> int:
        return self.x.shape[1] + self.s.shape[1] + family.n_shapes

    def take(self, rows: slice) -> "PathDesign":
        """Some of the rows, where no clock joins them."""
        return replace(self, x=self.x[rows], s=self.s[rows], offset=self.offset[rows], clock=None)

    def eta(self, params: Array) -> Array:
        return ((self.x @ params[: self.x.shape[1]]).T + self.offset).T

    def log_scale(self, params: Array) -> Array:
        return self.s @ params[self.x.shape[1] :][: self.s.shape[1]] + self.log_fixed_scale

    def lives(self, params: Array, law: Law, rows: Array, times: Array) -> Lives:
        """For each row, the lives with fixed covariates that reach the same age at these times."""
        eta = self.eta(params)
        location = eta[rows]
        if self.clock is not None:
            # age = t exp(−μ), so μ = log(t / age)
            age = Ageing.of(self.clock, eta).age(rows, times)
            elapsed = times[..., None] if eta.ndim > 1 else times
            location = np.where((age > 0) & np.isfinite(age), np.log(elapsed / age), location)
        return Lives(law, self.log_time, location, self.log_scale(params)[rows])

    def hazard_function(self, params: Array, law: Law) -> RowHazard:
        """The cumulative hazard of each row at given times."""

        def cumulative(rows: Array, times: Array) -> Array:
            with np.errstate(all="ignore"):
                lives = self.lives(params, law, rows, times)
                return lives.cumulative_hazard(times[..., None] if params.ndim > 1 else times)

        return cumulative

    def uncertain(
        self, family: Family, params: Array, root: Array, rows: Array, times: Array
    ) -> UncertainLives:
        """The lives, with their loadings on the independent errors that the columns of ``root`` are."""
        beta = slice(self.x.shape[1])
        gamma = slice(beta.stop, beta.stop + self.s.shape[1])
        shape = slice(gamma.stop, None)
        moves = self.x @ root[beta]
        location_loadings = moves[rows]
        with np.errstate(all="ignore"):
            lives = self.lives(params, family.law_at(params[shape]), rows, times)
            if self.clock is not None:
                # μ moves with the mean of x over the life so far, weighted by age.
                ageing = Ageing.of(self.clock, self.eta(params))
                accrued = self.clock.accrued(ageing.speed[:, None] * moves)[rows]
                excess = accrued - ageing.accrued[rows, None] * location_loadings
                location_loadings = location_loadings + ratio(
                    excess, ageing.age(rows, times)[..., None]
                )
        scale_loadings = (self.s @ root[gamma])[rows]
        return UncertainLives(
            lives, family.law_at, params[shape], location_loadings, scale_loadings, root[shape]
        )


@dataclass(frozen=True)
class ParametricSurvival(DeltaMethodSurvival):
    """``root @ root.T`` is the covariance of ``params``. ``scale`` and ``df`` are the user's."""

    kind = "parametric survival"

    dist: str
    design: PathDesign
    stretches: Stretches
    params: Array
    root: Array
    alpha: float
    conf_type: str
    scale: float | None = None
    df: float | None = None

    def with_loadings(self, rows: Array, times: Array) -> Array:
        def hazard(lives: Lives) -> Array:
            return lives.cumulative_hazard(times)

        family = family_of(self.dist, self.scale, self.df)
        lives = self.design.uncertain(family, self.params, self.root, rows, times)
        estimate = np.minimum(lives.estimate(hazard), 1e100)
        loadings = np.clip(lives.loadings(hazard), -1e100, 1e100)
        return np.concatenate([estimate[..., None], loadings], axis=-1)

    def state(self, *, rows: bool) -> State:
        return {
            "dist": self.dist,
            "scale": self.scale,
            "df": self.df,
            "design": self.design.state(),
            "stretches": self.stretches.state(),
            "params": self.params,
            "root": self.root,
            "alpha": self.alpha,
            "conf_type": self.conf_type,
        }

    @classmethod
    def from_state(cls, fields: Fields) -> Self:
        dist = fields.text("dist", FAMILIES)
        scale = fields.number("scale") if fields.has("scale") else None
        df = fields.number("df") if fields.has("df") else None
        family = family_of(dist, scale, df)
        stretches = Stretches.from_state(fields.part("stretches"))
        design = PathDesign.from_state(fields.part("design"), family, stretches)
        count = design.n_params(family)
        params = fields.floats("params", count)
        root = fields.floats("root", count, None)
        return cls(
            dist,
            design,
            stretches,
            params,
            root,
            fields.alpha(),
            fields.text("conf_type", CONF_TYPES),
            scale,
            df,
        )
