"""`counting_process`, `cox` and `aalen`."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from survproc.data.partitions import open_source
from survproc.data.reading import DataOptions, read_sample
from survproc.data.special_calls import SPECIAL_NAMES
from survproc.data.starting_values import Coefficients, starting_values
from survproc.data.tables import ColumnLike, TableLike, Times
from survproc.data.values import one_number
from survproc.engine.newton import MAX_ITER
from survproc.errors import DataError
from survproc.models.additive import remedies  # noqa: F401  (registers the family)
from survproc.models.additive.design import constant_terms
from survproc.models.additive.model import AalenModel, AalenSpecification
from survproc.models.additive.result import AalenFit
from survproc.models.cox.model import CoxModel
from survproc.models.cox.remedies import cox_model_for
from survproc.models.cox.result import CoxFit
from survproc.models.cox.specification import CoxSpecification
from survproc.models.cox.time_factors import coefficient_terms
from survproc.results.fit import present
from survproc.results.process import CountingProcess, as_counting_process


def counting_process(
    formula: str,
    data: TableLike,
    *,
    weights: ColumnLike = None,
    id: ColumnLike = None,
    cluster: ColumnLike = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
) -> CountingProcess:
    """Validate event histories, and count or draw them.

    Every model takes the same data options as this function.

    Parameters
    ----------
    formula : str
        ``Surv(time, event) ~ ...``, ``Surv(start, stop, event) ~ ...`` or ``Surv(time) ~ ...``.
        It is evaluated as Python.
    data : pandas, Polars or Arrow table, or dict of arrays
    weights : str or array, optional
        Case weights. Whole numbers are frequencies; others imply a robust variance.
    id : str or array, optional
        The subject of each row. One subject's rows may not overlap within a stratum.
    cluster : str or array, optional
        Groups of dependent rows; implies a robust variance.
    missing : {"drop", "raise"}
        What to do with rows that lack a value in a column that is used.
    time_unit : str, optional
        The unit for timedeltas: seconds, minutes, hours, days (the default), weeks, months or
        years. For plain numbers it only labels the output.
    timefix : bool
        Treat times that differ only by rounding noise as tied.

    Examples
    --------
    >>> import survproc as sp
    >>> bladder = sp.datasets.load("bladder")
    >>> process = sp.counting_process("Surv(start, stop, event) ~ 1", bladder, id="id")
    >>> process.at_risk(12), process.events(12)
    (74.0, 48.0)
    """
    options = DataOptions(
        weights=weights,
        id=id,
        cluster=cluster,
        missing=missing,
        time_unit=time_unit,
        timefix=timefix,
    )
    return as_counting_process(read_sample(formula, data, "covariates", options))


def cox(
    formula: str,
    data: TableLike,
    *,
    ties: str = "efron",
    weights: ColumnLike = None,
    id: ColumnLike = None,
    cluster: ColumnLike = None,
    robust: bool | None = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
    alpha: float = 0.05,
    max_iter: int = MAX_ITER,
    init: Coefficients | None = None,
    firth: bool = False,
) -> CoxFit:
    """Fit a Cox proportional hazards model.

    Parameters
    ----------
    formula, data, weights, id, cluster, missing, time_unit, timefix
        See `counting_process`. The right side may be 1, or hold ``strata()``, ``offset()`` and:

        - ``tt(x)``, which adds x·log t; also ``tt(x, np.sqrt)``, ``tt(x, df=3)`` and
          ``tt(x, cuts=[90, 180])``
        - ``frailty(g, dist="gamma", theta=None)``, or ``dist="lognormal"``
        - ``ridge(a, b, theta=1)`` and ``pspline(x, df=4)``; either takes ``theta=`` or ``df=``,
          which may be "aic"
    ties : {"efron", "breslow", "exact"}
        "exact" is the discrete-time likelihood. It takes no weights and no robust variance.
    robust : bool, optional
        Use the sandwich variance. The default is to do so for clusters, fractional weights, or
        ids with several events in a model with no frailty.
    alpha : float
        One minus the confidence level.
    max_iter : int
        The most Newton steps to take. With 0, the coefficients are those of ``init``.
    init : list, dict or Series, optional
        Starting values, in the order of the coefficients or by name. Those not named start at zero.
    firth : bool
        Use Firth's penalty, which keeps estimates finite under separation and in small samples.

    References
    ----------
    Cox, D. R. (1972). Regression models and life-tables. Journal of the Royal Statistical Society B
    34, 187–220.

    Andersen, P. K. and Gill, R. D. (1982). Cox's regression model for counting processes: a large
    sample study. Annals of Statistics 10, 1100–1120.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.cox("Surv(time, status) ~ age + sex + ph_ecog", sp.datasets.load("lung"))
    >>> fit.params.round(4).to_dict()
    {'age': 0.0111, 'sex': -0.5526, 'ph_ecog': 0.4637}
    """
    if max_iter == 0 and init is None:
        raise DataError("max_iter=0 keeps the coefficients that init= gives. Give them.")
    start = None if init is None else np.zeros(0)
    specification = CoxSpecification(
        ties=ties, alpha=alpha, max_iter=max_iter, init=start, firth=firth
    )
    options = DataOptions(
        weights=weights,
        id=id,
        cluster=cluster,
        missing=missing,
        time_unit=time_unit,
        timefix=timefix,
        absorbs="risk sets",
        special=SPECIAL_NAMES,
    )
    with open_source(formula, data, "covariates", options, CoxModel.numbers_per_time) as source:
        special = source.predictors.special
        if robust is None and special.frailty and source.whole_weights and not source.clustered:
            # The frailty itself accounts for the dependence between a subject's events.
            robust = False
        if init is not None:
            start = starting_values(init, coefficient_terms(source.predictors)[1])
        specification = replace(specification, robust=source.wants_robust(robust), init=start)
        return present(cox_model_for(source, firth).fit(source, specification))


def aalen(
    formula: str,
    data: TableLike,
    *,
    method: str = "ols",
    constant: str | Iterable[str] | bool | None = None,
    max_time: Times | None = None,
    min_at_risk: float = 0,
    weights: ColumnLike = None,
    id: ColumnLike = None,
    cluster: ColumnLike = None,
    robust: bool | None = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
    alpha: float = 0.05,
) -> AalenFit:
    """Fit Aalen's additive hazards model, whose effects may change with time.

    Event times at which the design has lost rank are skipped, and the summary says so.

    Parameters
    ----------
    formula, data, weights, id, cluster, missing, time_unit, timefix
        See `counting_process`. Each stratum gets its own intercept; an offset is a known hazard.
    method : {"ols", "wls"}
        "wls" weights each row by one over its hazard as estimated from earlier times.
    constant : str, list of str or True, optional
        Terms whose effect does not change with time. True, for all, is Lin and Ying's model.
    max_time : number, optional
        Stop estimating here.
    min_at_risk : number
        Skip times at which less weight than this is at risk.
    robust, alpha
        See `cox`.

    References
    ----------
    Aalen, O. O. (1989). A linear regression model for the analysis of life times. Statistics in
    Medicine 8, 907–925.

    McKeague, I. W. and Sasieni, P. D. (1994). A partly parametric additive risk model. Biometrika
    81, 501–514.

    Examples
    --------
    >>> import survproc as sp
    >>> add = sp.aalen("Surv(time, status) ~ age + sex", sp.datasets.load("lung"), constant="sex")
    >>> add.cumulative.labels, add.params.round(5).to_dict()
    (['Intercept', 'age'], {'sex': -0.00116})
    """
    until = np.inf if max_time is None else one_number("max_time", max_time, time_unit or "days")
    specification = AalenSpecification(
        method=method,
        alpha=alpha,
        max_time=until,
        min_at_risk=one_number("min_at_risk", min_at_risk),
    )
    options = DataOptions(
        weights=weights,
        id=id,
        cluster=cluster,
        missing=missing,
        time_unit=time_unit,
        timefix=timefix,
        absorbs="strata",
    )
    with open_source(
        formula, data, "with intercept", options, AalenModel.numbers_per_time
    ) as source:
        terms = constant_terms(source.predictors.design, constant)
        specification = replace(specification, constant=terms, robust=source.wants_robust(robust))
        return present(AalenModel.fit(source, specification))
