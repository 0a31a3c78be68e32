"""`buckley_james`: least squares with each censored log time replaced by its conditional mean.

The means come from the Kaplan–Meier curve of the residuals, so the update is a discontinuous
function of the coefficients and can go round a cycle for ever. Its average is then the estimate.
"""

from typing import Any

import numpy as np

from survproc.data.reading import read_sample
from survproc.data.sample import Sample
from survproc.engine.arrays import Array, blocks, ratio
from survproc.engine.multipliers import generator, tracked
from survproc.errors import DataError, check_alpha, check_count
from survproc.models.aft.rank import prepare
from survproc.models.aft.semiparametric import SemiparametricAFTFit
from survproc.results.regression import infinite_note, redundancy_note, report

_MAX_ITER = 500
# A cycle narrower than this share of a standard error does not matter.
_HARMLESS_CYCLE = 0.25


def buckley_james(
    formula: str,
    data: Any,
    *,
    draws: int = 200,
    rng: Any = 0,
    progress: bool | None = None,
    weights: Any = None,
    id: Any = None,
    cluster: Any = None,
    robust: bool | None = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
    alpha: float = 0.05,
) -> SemiparametricAFTFit:
    """Fit ``log T = x'β + ε`` to right-censored data by Buckley and James's least squares.

    The largest residual counts as an event, so under heavy censoring the intercept is too low.
    A cycle is always reported in the summary, and warned of if it is wide enough to matter.

    Parameters
    ----------
    formula, data, weights, id, cluster, missing, time_unit, timefix
        See `counting_process`.
    draws, rng, progress
        Standard errors come from this many refits with random weights on the units.
    robust, alpha
        See `cox`.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.buckley_james("Surv(time, status) ~ sex", sp.datasets.load("lung"))
    >>> fit.params.round(2).to_dict()
    {'Intercept': 4.86, 'sex': 0.53}
    """
    check_alpha(alpha)
    check_count("draws", draws, 10)
    sample = read_sample(
        formula, data, "with intercept", weights, id, cluster, missing, time_unit, timefix
    )
    return fit_buckley_james(sample, sample.wants_robust(robust), alpha, draws, rng, progress)


def impute(residuals: Array, event: Array, weights: Array) -> Array:
    """Replace censored residuals by their conditional means; each row is a separate sample."""
    # The nudge puts events before censorings that tie with them but for rounding.
    order = np.argsort(residuals + 1e-10 * ~event, axis=1)
    ordered, weights = (np.take_along_axis(v, order, axis=1) for v in (residuals, weights))
    at_risk = np.cumsum(weights[:, ::-1], axis=1)[:, ::-1]
    survival = np.cumprod(1 - event[order] * weights / at_risk, axis=1)
    areas = survival * np.diff(ordered, axis=1, append=ordered[:, -1:])
    further = ratio(np.cumsum(areas[:, ::-1], axis=1)[:, ::-1], survival)
    out = np.empty_like(residuals)
    np.put_along_axis(out, order, ordered + further * ~event[order], axis=1)
    return out


class _Update:
    """One step of the iteration for several sets of weights at once."""

    def __init__(self, x: Array, y: Array, event: Array, weights: Array) -> None:
        self.x, self.y, self.event, self.weights = x, y, event, weights
        self.inverse = np.linalg.pinv(np.array([(x.T * w) @ x for w in weights]), hermitian=True)

    def __call__(self, beta: Array, which: Any = slice(None)) -> Array:
        weights = self.weights[which]
        moments = (weights * impute(self.y - beta @ self.x.T, self.event, weights)) @ self.x
        return beta + np.einsum("dij,dj->di", self.inverse[which], moments)


def _iterate(update: _Update, start: Array) -> tuple[Array, int]:
    """The values of the cycle that the iteration ends in, and its length; 0 if none was found."""
    history = np.tile(start, (_MAX_ITER + 1, 1))
    for step in range(1, _MAX_ITER + 1):
        history[step] = update(history[step - 1 : step])[0]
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
    update, beta = _Update(x, y, event, weights), np.tile(start, (len(weights), 1))
    active, previous = np.arange(len(weights)), np.zeros_like(beta)
    tolerance = None
    for _ in range(100):
        step = update(beta[active], active) - beta[active]
        # A step that turns back has reached its cycle, whose middle is near enough.
        turned = (step * previous[active]).sum(axis=1) < 0
        beta[active] += step * np.where(turned, 0.5, 1.0)[:, None]
        previous[active], size = step, np.abs(step).max(axis=1)
        tolerance = 3e-3 * size.mean() if tolerance is None else tolerance
        active = active[~turned & (size > tolerance)]
        if len(active) == 0:
            break
    return beta


def fit_buckley_james(
    sample: Sample,
    robust: bool,
    alpha: float,
    draws: int,
    rng: Any = 0,
    progress: bool | None = False,
) -> SemiparametricAFTFit:
    response, names = sample.response, sample.predictors.design.names
    late = response.start is not None and response.start.any()
    if late or sample.strata is not None or not sample.predictors.design.has_intercept:
        raise DataError(
            "Buckley–James regresses whole lives on an intercept and covariates, with one error "
            "distribution. For delayed entry, start-stop rows or strata use sp.rank_aft."
        )
    start, rng = prepare(sample, "least squares"), generator(rng)
    # A censoring at time zero says nothing; it is placed below every other residual.
    y = (
        np.log(np.maximum(response.stop, response.stop[response.stop > 0].min() * 1e-9))
        - sample.offset
    )
    x = np.column_stack([np.ones(len(sample)), start.equations.x])
    first = np.append(np.average(y, weights=sample.weights), start.beta)
    cycle, length = _iterate(_Update(x, y, response.event, sample.weights[None]), first)
    beta = cycle.mean(axis=0)

    cov = np.pad(start.cov, (1, 0))
    if draws:
        batches = list(blocks(draws, len(sample), 1 << 16))
        refits = [
            _resampled(
                x,
                y,
                response.event,
                _random_weights(sample, robust, part.stop - part.start, rng),
                beta,
            )
            for part in tracked(batches, len(batches), "Resampling", progress)
        ]
        cov = np.atleast_2d(np.cov(np.vstack(refits).T))
    width = ratio(np.ptp(cycle, axis=0), np.sqrt(np.diag(cov)))
    estimable = np.append(True, start.estimable[1:])
    fitted = np.array(names, dtype=object)[estimable]
    cycling = None
    if length != 1:
        how = (
            f"went round a cycle of {length} values"
            if length
            else f"had not settled after {_MAX_ITER} steps"
        )
        cycling = (
            f"The iteration {how}, which are averaged. They span {width.max():.2g} standard errors "
            f"of {fitted[width.argmax()]}."
        )
    infinite, wide = infinite_note(fitted[1:][start.infinite]), width.max() > _HARMLESS_CYCLE
    notes = report(
        redundancy_note(names, estimable), infinite, f"{cycling} Try sp.rank_aft." if wide else None
    )
    back = np.column_stack([np.zeros(len(names)), start.to_standard])
    back[0] = np.append(1.0, -start.centres @ start.to_standard)
    return SemiparametricAFTFit(
        alpha=alpha,
        converged=not (infinite or wide),
        method="buckley-james",
        cycle_length=length,
        _robust=robust,
        _notes=notes + ((cycling,) if cycling and not wide else ()),
        _names=names,
        _params=back @ beta,
        _cov=back @ cov @ back.T,
        _estimable=estimable,
        **start.fields(beta[1:], cov[1:, 1:]),
    )
