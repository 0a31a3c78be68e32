"""Buckley and James's least squares, with each censored log time replaced by its conditional mean.

The means come from the Kaplan–Meier curve of the residuals, so the update is a discontinuous
function of the coefficients and can go round a cycle for ever. Its average is then the estimate.
`literal_step` in tests/models/aft/test_semiparametric.py makes one update row by row.

References
----------
Buckley, J. and James, I. (1979). Linear regression with censored data. Biometrika 66, 429–436.

Jin, Z., Lin, D. Y. and Ying, Z. (2006). On least-squares regression with censored data. Biometrika
93, 147–161.
"""

from dataclasses import dataclass, replace

import numpy as np

from survproc.data.sample import Sample
from survproc.engine.arrays import Array, blocks, ratio
from survproc.engine.multipliers import Seed, generator, tracked
from survproc.engine.product_limit import product_limit
from survproc.errors import DataError
from survproc.models.aft.rank import RankEstimate, prepare
from survproc.results.estimates import Estimates
from survproc.results.notes import infinite_note, redundancy_note, report

_MAX_ITER = 500
# A cycle narrower than this share of a standard error does not matter.
_HARMLESS_CYCLE = 0.25


def impute(residuals: Array, event: Array, weights: Array) -> Array:
    """Replace censored residuals by their conditional means; each row is a separate sample."""
    # The nudge puts events before censorings that tie with them but for rounding.
    order = np.argsort(residuals + 1e-10 * ~event, axis=1)
    ordered = np.take_along_axis(residuals, order, axis=1)
    weights = np.take_along_axis(weights, order, axis=1)
    at_risk = np.cumsum(weights[:, ::-1], axis=1)[:, ::-1]
    survival = product_limit(event[order] * weights / at_risk)
    areas = survival * np.diff(ordered, axis=1, append=ordered[:, -1:])
    # E(e − r | e > r) = ∫ᵣ S / S(r)
    further = ratio(np.cumsum(areas[:, ::-1], axis=1)[:, ::-1], survival)
    out = np.empty_like(residuals)
    np.put_along_axis(out, order, ordered + further * ~event[order], axis=1)
    return out


class _Update:
    """One step of the iteration for several sets of weights at once."""

    def __init__(self, x: Array, y: Array, event: Array, weights: Array) -> None:
        self.x = x
        self.y = y
        self.event = event
        self.weights = weights
        # The columns are standardised and independent, so only weights near zero can cost rank.
        self.inverse = np.linalg.pinv(np.array([(x.T * w) @ x for w in weights]), hermitian=True)

    def __call__(self, beta: Array, which: Array | slice = slice(None)) -> Array:
        weights = self.weights[which]
        residuals = impute(self.y - beta @ self.x.T, self.event, weights)
        # β + (X'WX)⁻¹ X'W ê
        moments = (weights * residuals) @ self.x
        return beta + np.einsum("dij,dj->di", self.inverse[which], moments)


def _iterate(update: _Update, start: Array) -> tuple[Array, int]:
    """The values of the cycle that the iteration ends in, and its length; 0 if none was found."""
    history = np.tile(start, (_MAX_ITER + 1, 1))
    for step in range(1, _MAX_ITER + 1):
        history[step] = update(history[step - 1 : step])[0]
        # The distance to each earlier value, the latest first.
        gaps = np.abs(history[:step] - history[step]).max(axis=1)[::-1]
        if gaps.min() < 1e-11:
            cycle = history[step - np.argmax(gaps < 1e-11) : step + 1]
            return cycle, 1 if np.ptp(cycle, axis=0).max() < 1e-8 else len(cycle)
    return history[-_MAX_ITER // 5 :], 0


def _random_weights(sample: Sample, robust: bool, draws: int, rng: np.random.Generator) -> Array:
    if robust or (sample.units is not None and len(sample.units) < len(sample)):
        codes = sample.unit_codes
        return rng.exponential(size=(draws, codes.max() + 1))[:, codes] * sample.weights
    # A frequency w stands for w units, whose exponential weights add up to a gamma.
    return np.maximum(rng.gamma(sample.weights, size=(draws, len(sample))), 1e-300)


def _resampled(x: Array, y: Array, event: Array, weights: Array, start: Array) -> Array:
    """The estimate under each row of weights."""
    update = _Update(x, y, event, weights)
    beta = np.tile(start, (len(weights), 1))
    active = np.arange(len(weights))
    previous = np.zeros_like(beta)
    tolerance = None
    for _ in range(100):
        step = update(beta[active], active) - beta[active]
        # A step that turns back has reached its cycle, whose middle is near enough.
        turned = (step * previous[active]).sum(axis=1) < 0
        beta[active] += step * np.where(turned, 0.5, 1.0)[:, None]
        previous[active] = step
        size = np.abs(step).max(axis=1)
        if tolerance is None:
            tolerance = 3e-3 * size.mean()
        active = active[~turned & (size > tolerance)]
        if len(active) == 0:
            break
    return beta


@dataclass(frozen=True)
class Resampling:
    """How many refits with random weights give the standard errors; with none they are rough."""

    draws: int = 0
    rng: Seed = 0
    progress: bool | None = False


def _cycle_note(length: int, widths: Array, names: Array) -> str:
    how = (
        f"went round a cycle of {length} values"
        if length
        else f"had not settled after {_MAX_ITER} steps"
    )
    return (
        f"The iteration {how}, which are averaged. They span {widths.max():.2g} standard errors "
        f"of {names[widths.argmax()]}."
    )


def fit_buckley_james(sample: Sample, robust: bool, resampling: Resampling) -> RankEstimate:
    response = sample.response
    late = response.start is not None and response.start.any()
    if late or sample.strata is not None or not sample.predictors.design.has_intercept:
        raise DataError(
            "Buckley–James regresses whole lives on an intercept and covariates, with one error "
            "distribution. For delayed entry, start-stop rows or strata use sp.rank_aft."
        )
    start = prepare(sample, "least squares")
    rng = generator(resampling.rng)

    # A censoring at time zero says nothing; it is placed below every other residual.
    earliest = response.stop[response.stop > 0].min() * 1e-9
    y = np.log(np.maximum(response.stop, earliest)) - sample.offset
    x = np.column_stack([np.ones(len(sample)), start.equations.x])
    first = np.append(np.average(y, weights=sample.weights), start.slopes.beta)
    cycle, length = _iterate(_Update(x, y, response.event, sample.weights[None]), first)
    beta = cycle.mean(axis=0)

    cov = np.pad(start.slopes.cov, (1, 0))
    if resampling.draws:
        batches = list(blocks(resampling.draws, len(sample), 1 << 16))
        refits = []
        for batch in tracked(batches, len(batches), "Resampling", resampling.progress):
            weights = _random_weights(sample, robust, batch.stop - batch.start, rng)
            refits.append(_resampled(x, y, response.event, weights, beta))
        cov = np.atleast_2d(np.cov(np.vstack(refits).T))

    names = sample.predictors.design.names
    estimable = np.append(True, start.estimable[1:])
    fitted = np.array(names, dtype=object)[estimable]
    widths = ratio(np.ptp(cycle, axis=0), np.sqrt(np.diag(cov)))
    cycling = None if length == 1 else _cycle_note(length, widths, fitted)
    wide = widths.max() > _HARMLESS_CYCLE
    infinite = infinite_note(fitted[1:][start.infinite])
    notes = report(
        redundancy_note(names, estimable), infinite, f"{cycling} Try sp.rank_aft." if wide else None
    )
    if cycling and not wide:
        # Noted, but not worth a warning.
        notes += (cycling,)

    # Undo the scaling of the slopes, and the centring, which moved the intercept.
    to_standard = start.slopes.to_standard
    back = np.column_stack([np.zeros(len(names)), to_standard])
    back[0] = np.append(1.0, -start.slopes.centres @ to_standard)
    estimates = Estimates(
        names=names,
        params=back @ beta,
        cov=back @ cov @ back.T,
        estimable=estimable,
        converged=not (infinite or wide),
        notes=notes,
    )
    slopes = replace(start.slopes, beta=beta[1:], cov=cov[1:, 1:])
    return RankEstimate(estimates, slopes, start.equations, length)
