"""The flexible parametric model of Royston and Parmar."""

from dataclasses import replace

from survproc.data.reading import DataOptions, read_sample
from survproc.data.tables import ColumnLike, TableLike, Times
from survproc.data.values import number_list
from survproc.engine.newton import MAX_ITER
from survproc.models.royston_parmar import remedies  # noqa: F401  (registers the family)
from survproc.models.royston_parmar.model import RoystonParmarModel, SplineSpecification
from survproc.models.royston_parmar.result import RoystonParmarFit
from survproc.results.fit import present

_DEFAULT_DF = SplineSpecification.df


def royston_parmar(
    formula: str,
    data: TableLike,
    *,
    df: int = _DEFAULT_DF,
    link: str = "hazard",
    knots: Times | None = None,
    weights: ColumnLike = None,
    id: ColumnLike = None,
    cluster: ColumnLike = None,
    robust: bool | None = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
    alpha: float = 0.05,
    max_iter: int = MAX_ITER,
) -> RoystonParmarFit:
    """Fit ``g(S(t | x)) = s(log t) + x'β``, where s is a restricted cubic spline.

    Parameters
    ----------
    formula, data, weights, id, cluster, missing, time_unit, timefix
        See `counting_process`. The left side may also be ``Interval(lower, upper)`` or
        ``Interval(entry, lower, upper)``. Each stratum has its own spline. An effect that changes
        with time is written ``x + tt(x)``, or ``x + tt(x, df=2)``.
    df : int
        One more than the number of inner knots, which are at quantiles of the log event times.
    link : {"hazard", "odds", "normal"}
        Whether g is the log cumulative hazard, the log odds of the event or its probit. With
        ``df=1`` lives are then Weibull, log-logistic or lognormal.
    knots : list of times, optional
        The inner knots, in place of ``df``. The outer ones are the first and last event times.
    robust, alpha, max_iter
        See `cox`.

    References
    ----------
    Royston, P. and Parmar, M. K. B. (2002). Flexible parametric proportional-hazards and
    proportional-odds models for censored survival data, with application to prognostic modelling
    and estimation of treatment effects. Statistics in Medicine 21, 2175–2197.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.royston_parmar("Surv(time, status) ~ age + sex", sp.datasets.load("lung"))
    >>> fit.hazard_ratios()["estimate"].round(3).to_dict()
    {'age': 1.016, 'sex': 0.6}
    """
    specification = SplineSpecification(df=df, link=link, alpha=alpha, max_iter=max_iter)
    options = DataOptions(
        weights=weights,
        id=id,
        cluster=cluster,
        missing=missing,
        time_unit=time_unit,
        timefix=timefix,
        absorbs="strata",
        special=("tt",),
    )
    sample = read_sample(formula, data, "covariates", options)
    if knots is not None:
        inner = tuple(sorted(number_list("knots", knots, sample.time_unit).tolist()))
        df = len(inner) + 1 if df == _DEFAULT_DF else df
        specification = replace(specification, df=df, knots=inner)
    specification = replace(specification, robust=sample.wants_robust(robust))
    return present(RoystonParmarModel.fit(sample, specification))
