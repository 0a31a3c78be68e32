"""Set a parametric likelihood up on a standard scale, and maximise it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from survproc.data.sample import Sample
from survproc.engine.arrays import Array, gram
from survproc.engine.linalg import Basis, independent_columns, positive_inverse
from survproc.engine.newton import MAX_ITER, Maximum, Objective, approach, maximise, pilot_rows
from survproc.errors import DataError
from survproc.models.aft.clock import Clock
from survproc.models.aft.laws import Family
from survproc.models.aft.likelihood import Likelihood
from survproc.models.aft.outcomes import Outcome, outcomes_of, take_outcomes
from survproc.results.regression import convergence_note

_MAX_SCALES = 200
# Newton's last step leaves a ridge flat to this many times the tolerance for collinear columns.
_RIDGE = 1e3
# The log of a scale, in units of the spread of the data, that is mere rounding.
_VANISHED = -20.0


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
        model, p = self.likelihood, sample.x.shape[1]
        family, width = model.family, model.x.shape[1]
        s = scale_design(sample, family)[0]
        return Likelihood(
            family,
            outcomes_of(sample, family.log_time),
            sample.x @ self.to_original[:p, :width],
            s @ self.to_original[p : p + s.shape[1], width : model.linear],
            sample.offset + sample.x @ self.origin[:p],
            model.scale_offset,
            sample.weights,
            clock_for(sample, family),
        )

    def original(self, theta: Array) -> Array:
        return self.origin + theta @ self.to_original.T


def scale_design(sample: Sample, family: Family) -> tuple[Array, list[str]]:
    """The columns of the model for log σ: one, one per stratum, or those of a formula."""
    strata, extra = sample.strata, sample.extras.get("scale")
    if not family.free_scale:
        if strata is not None or extra is not None:
            raise DataError(
                f"strata() and scale= let the scale vary, but in the {family.title.lower()} model it "
                'is fixed. Use dist="weibull" or "gengamma", or enter the variable as a covariate.'
            )
        return np.zeros((len(sample), 0)), []
    if extra is not None:
        predictors, x = extra
        if strata is not None or predictors.strata is not None or predictors.offsets:
            raise DataError(
                "With scale=, put every grouping in that formula as C(g), not strata()."
            )
        return x, [f"log_scale[{name}]" for name in predictors.design.names]
    if strata is None:
        return np.ones((len(sample), 1)), ["log_scale"]
    if len(strata) > _MAX_SCALES:
        raise DataError(f"Each stratum has its own scale, so there may be {_MAX_SCALES} at most.")
    return np.eye(len(strata))[strata.codes], [f"log_scale[{label}]" for label in strata.labels]


def _least_squares(
    outcomes: list[Outcome], x: Array, sample: Sample, family: Family
) -> tuple[Array, float]:
    """Regress a typical time of each row, ignoring censoring: a start, and a unit for y."""
    y, weights = np.zeros(len(x)), np.zeros(len(x))
    for outcome in (o for o in outcomes if o.sign > 0):
        ends = [np.log(times) if family.log_time else times for times in outcome.times]
        y[outcome.rows], weights[outcome.rows] = sum(ends) / len(ends), sample.weights[outcome.rows]
    weights *= ~sample.continued | sample.response.event
    y -= sample.offset
    # On large data a start needs only some of the rows.
    some = slice(None, None, max(1, len(x) // 50_000))
    beta = np.linalg.lstsq(
        gram(x[some], weights[some]), (weights * y)[some] @ x[some], rcond=1e-10
    )[0]
    residuals = (y - x @ beta) * (weights > 0)
    # The unit also keeps every standardised time well short of where exp() overflows.
    unit = max(np.sqrt(weights @ residuals**2 / weights.sum()), np.abs(residuals).max() / 8)
    if unit <= 1e-9 * np.abs(y).max():
        unit = 1.0 if family.log_time else max(np.abs(y).max(), 1.0)
    return beta, float(unit)


def clock_for(sample: Sample, family: Family) -> Clock | None:
    clock = Clock.of_sample(sample)
    if clock is not None and not family.log_time:
        if clock.changes(np.column_stack([sample.x, sample.offset])):
            raise DataError(
                "Covariates that change act by speeding up a clock, which needs a model for log "
                f"time. The {family.title.lower()} model is for time itself: use weibull or lognormal."
            )
        clock = None
    return clock


def set_up(sample: Sample, family: Family, latest: Array | None = None) -> ScaledLikelihood:
    outcomes, clock = outcomes_of(sample, family.log_time, latest), clock_for(sample, family)
    design, weights = sample.predictors.design, sample.weights
    location = Basis.of(sample.x, weights, int(design.has_intercept))
    s, scale_names = scale_design(sample, family)
    by_formula = "scale" in sample.extras
    ones = int(sample.extras["scale"][0].design.has_intercept) if by_formula else s.shape[1]
    spread = (
        Basis.of(s, weights, ones) if by_formula else Basis(s, np.eye(ones), np.ones(ones, bool))
    )
    beta, unit = _least_squares(outcomes, location.x, sample, family)

    x, scale_offset = location.x, np.log(unit) if ones else 0.0
    offset = sample.offset + x @ beta
    x *= unit
    likelihood = Likelihood(family, outcomes, x, spread.x, offset, scale_offset, weights, clock)
    shapes = [family.shape_name] if family.shape_name else []
    origin = [
        location.to_original @ beta,
        scale_offset * (np.arange(s.shape[1]) < ones),
        np.zeros(len(shapes)),
    ]
    if not outcomes:
        raise DataError("No row says anything about the time of the event.")
    return ScaledLikelihood(
        likelihood,
        (*design.names, *scale_names, *shapes),
        np.concatenate([location.estimable, spread.estimable, np.ones(len(shapes), bool)]),
        np.concatenate(origin),
        linalg.block_diag(location.to_original * unit, spread.to_original, np.eye(len(shapes))),
    )


def search(
    objective: Objective,
    model: Likelihood,
    start: Array,
    max_iter: int = MAX_ITER,
    free: Array | None = None,
    size: float | None = None,
) -> Maximum:
    """Newton's method with steps that the quadratic model can be trusted for."""
    is_location = np.arange(model.linear + bool(model.family.shape_name)) < model.x.shape[1]
    is_location = is_location if free is None else is_location[free]

    def step_fraction(theta: Array, step: Array) -> float:
        allowed = np.where(is_location, max(3.0, np.abs(theta).max()), 1.0)
        return 1 / max(1.0, np.abs(step / allowed).max())

    size = size or sum(
        float(model.weights[o.rows].sum()) for o in model.outcomes if o.kind != "survival"
    )
    found = maximise(objective, start, size=size, step_fraction=step_fraction, max_iter=max_iter)
    return replace(found, moving=_undetermined(found, is_location)) if found.converged else found


def _undetermined(found: Maximum, is_location: Array) -> Array:
    """Scales and shapes at which the score is zero only on a ridge, or for lack of digits."""
    others, information = ~is_location, found.information
    cross = information[np.ix_(is_location, others)]
    own = information[np.ix_(others, others)]
    left = own - cross.T @ positive_inverse(information[np.ix_(is_location, is_location)]) @ cross
    flags = np.zeros(len(others), dtype=bool)
    flags[others] = ~independent_columns(left, _RIDGE * np.diag(own)) | (
        found.params[others] < _VANISHED
    )
    return flags


def estimate(model: Likelihood, max_iter: int = MAX_ITER) -> Maximum:
    start = np.zeros(model.linear)
    wanted = pilot_rows(*model.x.shape) if model.clock is None else None
    if wanted and model.family.shape_name is None:
        chosen = np.random.default_rng(0).random(len(model.x)) < wanted / len(model.x)
        pilot = replace(model, outcomes=take_outcomes(model.outcomes, chosen))
        found = search(pilot, pilot, start, 25)
        if found.converged:
            information = found.information * model.weights.sum() / model.weights[chosen].sum()
            start = approach(
                lambda theta: model(theta, curvature=False).score, found.params, information
            )
    if model.family.shape_name is None:
        return search(model, model, start, max_iter)

    # The likelihood can have several modes in the shape: begin at the best of a few fixed ones.
    def held_at(shape: float) -> Maximum:
        free = np.arange(model.linear + 1) < model.linear
        found = search(
            lambda theta: model.at_shape(np.append(theta, shape)), model, start, 30, free
        )
        return replace(
            found,
            params=np.append(found.params, shape),
            loglik=np.nan_to_num(found.loglik, nan=-np.inf),
        )

    shapes = (0.0, 1.0, -1.0) if model.family.free_scale else (0.0,)
    return search(model, model, max(map(held_at, shapes), key=lambda m: m.loglik).params, max_iter)


def trouble(scaled: ScaledLikelihood, maximum: Maximum) -> str | None:
    """Say why a search did not settle, in terms of the user's parameters."""
    names = np.array(scaled.names, dtype=object)[scaled.estimable]
    others = np.arange(len(names)) >= scaled.likelihood.x.shape[1]
    if not (maximum.moving & others).any():
        return convergence_note(scaled.names, scaled.estimable, maximum)
    return (
        f"{', '.join(names[maximum.moving])}: no finite estimate was found in {maximum.iterations} "
        "iterations, as the likelihood keeps rising or is flat. The events are too few or too "
        "alike for this distribution: choose one with fewer parameters, or simplify the formula."
    )
