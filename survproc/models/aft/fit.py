"""`aft`, the way in to the parametric models, and their comparison."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.reading import read_sample
from survproc.data.sample import Sample
from survproc.data.tables import is_dask
from survproc.engine.arrays import Array
from survproc.engine.linalg import matrix_root, positive_inverse
from survproc.engine.newton import MAX_ITER, Maximum
from survproc.errors import ConvergenceWarning, DataError, check_alpha, check_choice, check_count
from survproc.models.aft.estimation import ScaledLikelihood, estimate, set_up, trouble
from survproc.models.aft.laws import FAMILIES, canonical_name
from survproc.models.aft.result import AFTFit
from survproc.results.regression import redundancy_note, report


def aft(
    formula: str,
    data: Any,
    *,
    dist: str = "weibull",
    scale: str | None = None,
    weights: Any = None,
    id: Any = None,
    cluster: Any = None,
    robust: bool | None = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
    alpha: float = 0.05,
    max_iter: int = MAX_ITER,
) -> AFTFit:
    """Fit the parametric model ``log T = x'β + σε`` by maximum likelihood.

    Parameters
    ----------
    formula, data, weights, id, cluster, missing, time_unit, timefix
        See `counting_process`. The left side may also be ``Interval(lower, upper)`` or
        ``Interval(entry, lower, upper)``. Each stratum has its own scale. With ``id``, a
        subject's rows share one accelerated clock; without it, each is a left-truncated life.
    dist : str
        "exponential", "weibull", "lognormal", "loglogistic", "gamma" or "gengamma"; or, for time
        itself in place of its log, "normal", "logistic" or "extreme".
    scale : str, optional
        The right side of a formula for log σ, such as ``"~ load"``.
    robust, alpha, max_iter
        See `cox`.

    Examples
    --------
    >>> import survproc as sp
    >>> springs = sp.datasets.load("springs")
    >>> fit = sp.aft("Surv(cycles, failed) ~ I(1/load - 0.1)", springs, dist="lognormal")
    >>> fit.params.round(3).tolist()
    [18.132, 171.477, 0.05]
    """
    check_alpha(alpha)
    check_count("max_iter", max_iter)
    options = weights, id, cluster, missing, time_unit, timefix, scale_formula(scale)
    if is_dask(data):
        from survproc.distributed.aft import partitioned_aft

        return partitioned_aft(formula, data, options, dist, robust, alpha, max_iter)
    sample = read_sample(formula, data, "with intercept", *options)
    return fit_aft(sample, dist, sample.wants_robust(robust), alpha, max_iter)


def scale_formula(scale: str | None) -> dict[str, str] | None:
    if scale is not None and not isinstance(scale, str):
        raise DataError(
            'scale= takes a formula such as "~ load". For σ = 1 use dist="exponential".'
        )
    return None if scale is None else {"scale": scale}


def fit_aft(
    sample: Sample,
    dist: str,
    robust: bool,
    alpha: float,
    max_iter: int = MAX_ITER,
) -> AFTFit:
    dist = canonical_name(dist)
    check_choice("dist", dist, FAMILIES)
    sample.require_events("a parametric model")
    scaled = set_up(sample, FAMILIES[dist])
    maximum = estimate(scaled.likelihood, max_iter)
    scores = sample.unit_totals(scaled.likelihood.by_row(maximum.params)[:, 1:]) if robust else None
    return AFTFit(
        alpha=alpha,
        dist=dist,
        _sample=sample,
        **estimates(scaled, maximum, None if scores is None else scores.T @ scores),
    )


def estimates(scaled: ScaledLikelihood, maximum: Maximum, meat: Array | None) -> dict[str, Any]:
    """The fields of a fit that follow from its maximum, and for a sandwich the scores' Gram matrix."""
    model_cov, back = positive_inverse(maximum.information), scaled.to_original
    cov = model_cov if meat is None else model_cov @ meat @ model_cov
    return {
        "converged": maximum.converged,
        "llf": maximum.loglik,
        "_family": scaled.likelihood.family,
        "_robust": meat is not None,
        "_notes": report(redundancy_note(scaled.names, scaled.estimable), trouble(scaled, maximum)),
        "_names": scaled.names,
        "_params": scaled.original(maximum.params),
        "_cov": back @ cov @ back.T,
        "_model_cov": back @ model_cov @ back.T,
        "_root": back @ matrix_root(cov),
        "_estimable": scaled.estimable,
        "_problem": scaled,
        "_maximum": maximum,
    }


def ranking(fits: dict[str, Any]) -> pd.DataFrame:
    """Fits in order of AIC; one that did not converge is listed, but never counts as the best."""
    table = pd.DataFrame(
        [
            (round((fit.aic + 2 * fit.llf) / 2), fit.llf, fit.aic, fit.converged)
            for fit in fits.values()
        ],
        pd.Index(list(fits), name="dist"),
        ["parameters", "llf", "aic", "converged"],
    ).sort_values(["converged", "aic"], ascending=[False, True])
    table.insert(3, "delta_aic", table["aic"] - table["aic"].iloc[0])
    return table


def compare_distributions(
    formula: str, data: Any, *, dists: Sequence[str] | None = None, **options: Any
) -> pd.DataFrame:
    """Fit `aft` with several distributions and rank them by AIC.

    Parameters
    ----------
    dists : list of str, optional
        By default, every model for log time that the formula allows.
    **options
        Passed to `aft`.

    Returns
    -------
    DataFrame
        Best first: parameters, llf, aic, delta_aic, converged.

    Examples
    --------
    >>> import survproc as sp
    >>> sp.compare_distributions("Surv(time, status) ~ sex", sp.datasets.load("lung")).index[0]
    'weibull'
    """
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        if dists is not None:
            names = list(dists) if np.iterable(dists) and not isinstance(dists, str) else [dists]
            if not names:
                raise DataError("dists= is empty. Name some, or leave it out to compare all.")
            return ranking(
                {canonical_name(d): aft(formula, data, dist=d, **options) for d in names}
            )
        first = aft(formula, data, **options)
        varying = first._sample.strata is not None or bool(first._sample.extras)
        names = [
            name for name, f in FAMILIES.items() if f.log_time and (f.free_scale or not varying)
        ]
        return ranking({name: fit_aft(first._sample, name, False, first.alpha) for name in names})
