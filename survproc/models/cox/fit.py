"""`cox`, the way in to the proportional hazards model."""

from typing import Any

from survproc.data.reading import read_sample
from survproc.data.sample import Sample
from survproc.data.tables import is_dask
from survproc.engine.arrays import Array
from survproc.engine.linalg import positive_inverse
from survproc.engine.newton import MAX_ITER, Maximum
from survproc.errors import DataError, check_alpha, check_choice, check_count
from survproc.models.cox.estimation import Scaling, estimate
from survproc.models.cox.result import CoxFit
from survproc.results.regression import convergence_note, redundancy_note, report


def cox(
    formula: str,
    data: Any,
    *,
    ties: str = "efron",
    weights: Any = None,
    id: Any = None,
    cluster: Any = None,
    robust: bool | None = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
    alpha: float = 0.05,
    max_iter: int = MAX_ITER,
) -> CoxFit:
    """Fit a Cox proportional hazards model.

    Parameters
    ----------
    formula, data, weights, id, cluster, missing, time_unit, timefix
        See `counting_process`. The right side may hold ``strata()`` and ``offset()``, or be 1.
    ties : {"efron", "breslow", "exact"}
        "exact" is the discrete-time likelihood. It takes no weights and no robust variance.
    robust : bool, optional
        Use the sandwich variance. The default is to do so for clusters, fractional weights, or
        ids with several events.
    alpha : float
        One minus the confidence level.
    max_iter : int
        The most Newton steps to take.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.cox("Surv(time, status) ~ age + sex + ph_ecog", sp.datasets.load("lung"))
    >>> fit.params.round(4).to_dict()
    {'age': 0.0111, 'sex': -0.5526, 'ph_ecog': 0.4637}
    """
    check_choice("ties", ties, ("efron", "breslow", "exact"))
    check_alpha(alpha)
    check_count("max_iter", max_iter)
    options = weights, id, cluster, missing, time_unit, timefix
    if is_dask(data):
        from survproc.distributed.cox import partitioned_cox

        return partitioned_cox(formula, data, options, ties, robust, alpha, max_iter)
    sample = read_sample(formula, data, "covariates", *options)
    return fit_cox(sample, ties, sample.wants_robust(robust), alpha, max_iter)


def fit_cox(
    sample: Sample, ties: str, robust: bool, alpha: float, max_iter: int = MAX_ITER
) -> CoxFit:
    sample.require_events("a Cox model")
    if ties == "exact" and (robust or (sample.weights != 1).any()):
        raise DataError(
            'ties="exact" sums over sets of rows, so a single row has no weight or score of its '
            'own. For weights, clusters or repeated events use ties="efron", or pass robust=False.'
        )
    objective, scaling, maximum = estimate(sample, ties, max_iter)
    scores = objective.unit_scores(sample, maximum.params) if robust else None
    fields = estimates(
        sample.predictors.design.names,
        scaling,
        maximum,
        None if scores is None else scores.T @ scores,
    )
    return CoxFit(alpha=alpha, ties=ties, _sample=sample, _problem=objective, **fields)


def estimates(
    names: tuple[str, ...], scaling: Scaling, maximum: Maximum, meat: Array | None
) -> dict[str, Any]:
    """The fields of a fit that follow from its maximum, and for a sandwich the scores' Gram matrix."""
    model_cov, back = positive_inverse(maximum.information), scaling.to_original
    cov = model_cov if meat is None else model_cov @ meat @ model_cov
    notes = (
        redundancy_note(names, scaling.estimable),
        convergence_note(names, scaling.estimable, maximum),
    )
    return {
        "converged": maximum.converged,
        "llf": maximum.loglik,
        "_robust": meat is not None,
        "_notes": report(*notes),
        "_names": names,
        "_params": back @ maximum.params,
        "_cov": back @ cov @ back.T,
        "_model_cov": back @ model_cov @ back.T,
        "_estimable": scaling.estimable,
        "_scaling": scaling,
        "_maximum": maximum,
    }
