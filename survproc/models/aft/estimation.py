"""Set a parametric likelihood up on a standard scale, and maximise it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from survproc.data.clock import Clock
from survproc.data.sample import Sample
from survproc.data.source import Source
from survproc.data.tables import unused_name
from survproc.engine.arrays import Array, gram
from survproc.engine.linalg import Basis, independent_columns, positive_inverse
from survproc.engine.newton import (
    MAX_ITER,
    Derivatives,
    Maximum,
    Objective,
    approach,
    maximise,
    pilot_rows,
)
from survproc.errors import DataError
from survproc.models.aft.families import Family
from survproc.models.aft.likelihood import Likelihood
from survproc.models.aft.outcomes import Outcome, outcomes_of, take_outcomes
from survproc.results.notes import convergence_note

_MAX_SCALES = 200
# Newton's last step leaves a ridge flat to this many times the tolerance for collinear columns.
_RIDGE = 1e3
# The log of a scale, in units of the spread of the data, that is mere rounding.
_VANISHED = -20.0
# On large data a start by least squares needs only about this many rows.
_START_ROWS = 50_000


@dataclass(frozen=True)
class ScaledLikelihood:
    """The user's parameters are ``origin + to_original @ θ``, and θ = 0 is a fair start."""

    likelihood: Likelihood
    names: tuple[str, ...]
    estimable: Array
    origin: Array
    to_original: Array

    def on_rows(self, sample: Sample) -> Likelihood:
        """The same likelihood, in the same parameters, for other rows."""
        model = self.likelihood
        s = scale_design(sample, model.family)
        # Where β and γ lie among the user's parameters, and in θ, which has no redundant ones.
        user_beta = slice(sample.x.shape[1])
        user_gamma = slice(sample.x.shape[1], sample.x.shape[1] + s.shape[1])
        beta = slice(model.x.shape[1])
        gamma = slice(model.x.shape[1], model.linear)
        return Likelihood(
            family=model.family,
            outcomes=outcomes_of(sample, model.family.log_time),
            x=sample.x @ self.to_original[user_beta, beta],
            s=s @ self.to_original[user_gamma, gamma],
            offset=sample.offset + sample.x @ self.origin[user_beta],
            scale_offset=model.scale_offset,
            weights=sample.weights,
            clock=clock_for(sample, model.family),
        )

    def original(self, theta: Array) -> Array:
        return self.origin + theta @ self.to_original.T

    def standard(self, params: Array) -> Array:
        """The θ that `original` takes to these parameters."""
        return np.linalg.solve(
            self.to_original[self.estimable], (params - self.origin)[self.estimable]
        )


def parameter_names(coefficients: Sequence[str], own: Sequence[str]) -> tuple[str, ...]:
    """All names. The distribution's ``own`` give way to a covariate's, by a final underscore.

    >>> parameter_names(["Intercept", "shape"], ["log_scale", "shape"])
    ('Intercept', 'shape', 'log_scale', 'shape_')
    """
    names = list(coefficients)
    for name in own:
        names.append(unused_name(name, names))
    return tuple(names)


def scale_names(source: Source, family: Family) -> list[str]:
    """The columns of the model for log σ: one, one per stratum, or those of a formula."""
    strata = source.strata
    by_formula = source.predictors.further.get("scale")
    if family.fixed_scale is not None and strata is not None:
        raise DataError(
            "strata() gives each stratum a scale of its own, but scale= fixes it. Leave out one, or "
            "enter the variable as a covariate."
        )
    if not family.free_scale:
        if strata is not None or by_formula is not None:
            raise DataError(
                f"strata() and scale= let the scale vary, but in the {family.title.lower()} model it "
                'is fixed. Use dist="weibull" or "gengamma", or enter the variable as a covariate.'
            )
        return []
    if by_formula is not None:
        if strata is not None:
            raise DataError(
                "With scale=, put every grouping in that formula as C(g), not strata()."
            )
        return [f"log_scale[{name}]" for name in by_formula.names]
    if strata is None:
        return ["log_scale"]
    if len(strata) > _MAX_SCALES:
        raise DataError(f"Each stratum has its own scale, so there may be {_MAX_SCALES} at most.")
    return [f"log_scale[{label}]" for label in strata.labels]


def all_names(source: Source, family: Family) -> tuple[str, ...]:
    """The names of β, then of the parameters of log σ, then of the shape."""
    shape_names = [family.shape_name] if family.shape_name else []
    own = [*scale_names(source, family), *shape_names]
    return parameter_names(source.predictors.design.names, own)


def scale_design(sample: Sample, family: Family) -> Array:
    """The matrix whose columns `scale_names` lists."""
    count = len(scale_names(sample, family))
    if "scale" in sample.further:
        return sample.further["scale"]
    return np.eye(count)[sample.stratum] if count else np.zeros((len(sample), 0))


def _least_squares(
    outcomes: list[Outcome], x: Array, sample: Sample, family: Family
) -> tuple[Array, float]:
    """Regress a typical time of each row, ignoring censoring: a start, and a unit for y."""
    y = np.zeros(len(x))
    weights = np.zeros(len(x))
    for outcome in outcomes:
        if outcome.sign > 0:
            ends = [np.log(times) if family.log_time else times for times in outcome.times]
            y[outcome.rows] = sum(ends) / len(ends)
            weights[outcome.rows] = sample.weights[outcome.rows]
    # Where a subject merely goes on in another row, the time says nothing of its life.
    weights[sample.continued & ~sample.response.event] = 0.0
    y -= sample.offset

    some = slice(None, None, max(1, len(x) // _START_ROWS))
    xwx = gram(x[some], weights[some])
    xwy = (weights * y)[some] @ x[some]
    beta, *_ = np.linalg.lstsq(xwx, xwy, rcond=1e-10)  # X'WX β = X'Wy

    residuals = np.where(weights > 0, y - x @ beta, 0.0)
    sd = np.sqrt(weights @ residuals**2 / weights.sum())
    # The unit also keeps every standardised time well short of where exp() overflows.
    unit = max(sd, np.abs(residuals).max() / 8)
    perfect_fit = unit <= 1e-9 * np.abs(y).max()
    if perfect_fit:
        unit = 1.0 if family.log_time else max(np.abs(y).max(), 1.0)
    return beta, float(unit)


def clock_for(sample: Sample, family: Family) -> Clock | None:
    """The accelerated clock, if some subject has several rows and the model is for log time."""
    clock = Clock.of_sample(sample)
    if clock is None or family.log_time:
        return clock
    if clock.changes(np.column_stack([sample.x, sample.offset])):
        raise DataError(
            "Covariates that change act by speeding up a clock, which needs a model for log "
            f"time. The {family.title.lower()} model is for time itself: use weibull or lognormal."
        )
    return None


def set_up(sample: Sample, family: Family, latest: Array | None = None) -> ScaledLikelihood:
    """The likelihood in parameters that are zero at a least-squares fit, in units of its spread."""
    outcomes = outcomes_of(sample, family.log_time, latest)
    clock = clock_for(sample, family)
    design = sample.predictors.design
    weights = sample.weights
    location = Basis.of(sample.x, weights, int(design.has_intercept))
    # The first ``ones`` columns of s add up to one: an intercept, or the indicators of the strata.
    s = scale_design(sample, family)
    if "scale" in sample.further:
        ones = int(sample.predictors.further["scale"].has_intercept)
        spread = Basis.of(s, weights, ones)
    else:
        ones = s.shape[1]
        spread = Basis(s, np.eye(ones), np.ones(ones, bool))
    beta, unit = _least_squares(outcomes, location.x, sample, family)
    if not outcomes:
        raise DataError("No row says anything about the time of the event.")

    offset = sample.offset + location.x @ beta
    scale_offset = np.log(unit) if ones else family.log_fixed_scale
    # Scaled in place, to spare a copy of the design.
    x = location.x
    x *= unit
    shapes = family.n_shapes
    gamma = np.where(np.arange(s.shape[1]) < ones, scale_offset, 0.0)
    return ScaledLikelihood(
        Likelihood(family, outcomes, x, spread.x, offset, scale_offset, weights, clock),
        names=all_names(sample, family),
        estimable=np.concatenate([location.estimable, spread.estimable, np.ones(shapes, bool)]),
        origin=np.concatenate([location.to_original @ beta, gamma, np.zeros(shapes)]),
        to_original=linalg.block_diag(
            location.to_original * unit, spread.to_original, np.eye(shapes)
        ),
    )


def search(
    objective: Objective,
    model: Likelihood,
    start: Array,
    max_iter: int = MAX_ITER,
    free: Array | None = None,
    size: float | None = None,
) -> Maximum:
    """Newton's method with steps that the quadratic model can be trusted for.

    ``free`` marks the model's parameters that the objective takes, by default all. ``size`` is the
    total weight of the events, by default of those in the model.
    """
    is_location = np.arange(model.linear + model.family.n_shapes) < model.x.shape[1]
    if free is not None:
        is_location = is_location[free]

    def step_fraction(theta: Array, step: Array) -> float:
        # A log scale or shape moves by one at most. A location may stride further the further it is.
        allowed = np.where(is_location, max(3.0, np.abs(theta).max()), 1.0)
        return 1 / max(1.0, np.abs(step / allowed).max())

    if not size:
        events = [outcome for outcome in model.outcomes if outcome.kind != "survival"]
        size = sum(float(model.weights[outcome.rows].sum()) for outcome in events)
    found = maximise(objective, start, size=size, step_fraction=step_fraction, max_iter=max_iter)
    if not found.converged:
        return found
    return replace(found, moving=_undetermined(found, is_location))


def _undetermined(found: Maximum, is_location: Array) -> Array:
    """Scales and shapes at which the score is zero only on a ridge, or for lack of digits."""
    others = ~is_location
    of_location = found.information[np.ix_(is_location, is_location)]
    cross = found.information[np.ix_(is_location, others)]
    own = found.information[np.ix_(others, others)]
    # I_γγ − I_γβ I_ββ⁻¹ I_βγ, the information that is left once β is estimated
    profile = own - cross.T @ positive_inverse(of_location) @ cross
    on_ridge = ~independent_columns(profile, _RIDGE * np.diag(own))
    undetermined = np.zeros(len(others), dtype=bool)
    undetermined[others] = on_ridge | (found.params[others] < _VANISHED)
    return undetermined


def _start_from_pilot(model: Likelihood) -> Array:
    """On large data, fit some of the rows, and close in with their information and the full score."""
    zero = np.zeros(model.linear)
    # On a clock a row's term depends on its subject's other rows.
    wanted = pilot_rows(*model.x.shape) if model.clock is None else None
    if not wanted:
        return zero
    chosen = np.random.default_rng(0).random(len(model.x)) < wanted / len(model.x)
    pilot = replace(model, outcomes=take_outcomes(model.outcomes, chosen))
    found = search(pilot, pilot, zero, max_iter=25)
    if not found.converged:
        return zero
    information = found.information * model.weights.sum() / model.weights[chosen].sum()
    return approach(lambda theta: model(theta, curvature=False).score, found.params, information)


def _start_from_fixed_shapes(model: Likelihood) -> Array:
    """The likelihood can have several modes in the shape: begin at the best of a few fixed ones."""
    all_but_shape = np.arange(model.linear + 1) < model.linear

    def held_at(shape: float) -> Maximum:
        def objective(theta: Array) -> Derivatives:
            return model.at_shape(np.append(theta, shape))

        found = search(objective, model, np.zeros(model.linear), max_iter=30, free=all_but_shape)
        return replace(found, params=np.append(found.params, shape))

    # The generalised gamma is then lognormal, Weibull or inverse Weibull; the gamma, exponential.
    shapes = (0.0, 1.0, -1.0) if model.family.shape_name == "shape" else (0.0,)
    best = max(map(held_at, shapes), key=lambda found: np.nan_to_num(found.loglik, nan=-np.inf))
    return best.params


def _start_from_wider_scales(model: Likelihood) -> Array:
    """A σ fixed far below the spread of the data would overflow, so it is approached by halves."""
    theta = np.zeros(model.linear)
    spread = max(np.abs(y).max() for part in model.parts for y in part.y)
    for log_scale in np.arange(np.log(spread / 8 + 1e-300), model.scale_offset, -np.log(2)):
        wider = replace(model, scale_offset=log_scale)
        theta = search(wider, wider, theta, max_iter=10).params
    return theta


def estimate(model: Likelihood, max_iter: int = MAX_ITER) -> Maximum:
    """The maximum-likelihood estimate of θ."""
    if model.family.shape_name is not None:
        start = _start_from_fixed_shapes(model)
    elif model.family.fixed_scale is not None:
        start = _start_from_wider_scales(model)
    else:
        start = _start_from_pilot(model)
    return search(model, model, start, max_iter)


def trouble(scaled: ScaledLikelihood, maximum: Maximum) -> str | None:
    """Say why a search did not settle, in terms of the user's parameters."""
    names = np.array(scaled.names, dtype=object)[scaled.estimable]
    is_scale_or_shape = np.arange(len(names)) >= scaled.likelihood.x.shape[1]
    if not (maximum.moving & is_scale_or_shape).any():
        return convergence_note(scaled.names, scaled.estimable, maximum)
    return (
        f"{', '.join(names[maximum.moving])}: no finite estimate was found in {maximum.iterations} "
        "iterations, as the likelihood keeps rising or is flat. The events are too few or too "
        "alike for this distribution: choose one with fewer parameters, or simplify the formula."
    )
