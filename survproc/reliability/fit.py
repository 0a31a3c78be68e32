"""`fit_life`, and the functions that fit several distributions at once."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from survproc.data.reading import DataOptions
from survproc.data.sample import Sample
from survproc.data.tables import ColumnLike, TableLike
from survproc.data.values import durations
from survproc.engine.arrays import Array
from survproc.engine.newton import Maximum
from survproc.errors import (
    ConvergenceWarning,
    DataError,
    check_alpha,
    check_choice,
    check_count,
    counted,
)
from survproc.models.aft.families import FAMILIES, canonical_name
from survproc.reliability.estimation import covariance, point_estimate
from survproc.reliability.forms import CATALOGUE, Form
from survproc.reliability.life import LifeFit
from survproc.reliability.lives import read_lives
from survproc.reliability.weibull_estimators import METHODS
from survproc.results.base import Result, restore_result, result, result_state
from survproc.results.likelihood_fit import ranking
from survproc.results.notes import report
from survproc.results.summary import Summary
from survproc.storage.state import Fields, State

_SPELLINGS = {
    "weibull3": "shifted_weibull",
    "weibull_3": "shifted_weibull",
    "weibull_3p": "shifted_weibull",
    "three_parameter_weibull": "shifted_weibull",
    "mixture": "weibull_mixture",
}
# Below each number of units, the share of failures that maximum likelihood is advised to have.
_ADVISED_SHARE = {7: 1.0, 10: 0.5, 20: 0.3, 50: 0.2, 100: 0.1}


def fit_life(
    formula: str,
    data: TableLike,
    *,
    dist: str = "weibull",
    method: str = "mle",
    components: int = 2,
    right_truncation: ColumnLike = None,
    weights: ColumnLike = None,
    id: ColumnLike = None,
    cluster: ColumnLike = None,
    robust: bool | None = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
    alpha: float = 0.05,
) -> LifeFit:
    """Fit a life distribution to failure times.

    Parameters
    ----------
    formula, data, weights, id, cluster, missing, time_unit, timefix
        See `sp.aft`; there is no right side. Counts go in ``weights``, and a start time in the
        formula is a left truncation.
    dist : str
        "exponential", "weibull", "shifted_weibull", "normal", "lognormal", "gamma", "logistic",
        "loglogistic", "extreme", "pareto", "weibull_mixture" or "bathtub".
    method : str
        "mle", or for the Weibull "moments", "quantiles", "ols", "gls" or "rank_regression". Their
        errors come from 400 samples drawn from the fit.
    components : int
        The number of Weibulls in a mixture.
    right_truncation : number, str or array, optional
        Units are in the data only because they failed by this time.
    robust, alpha
        See `sp.cox`.

    References
    ----------
    Meeker, W. Q. and Escobar, L. A. (1998). Statistical Methods for Reliability Data. Wiley.

    Examples
    --------
    >>> import survproc as sp
    >>> life = sp.reliability.fit_life("Surv(hours)", sp.datasets.load("aircon"), dist="weibull")
    >>> life.params.round(3).to_dict()
    {'scale': 89.558, 'shape': 0.925}
    """
    check_alpha(alpha)
    check_count("components", components, 2)
    options = DataOptions(
        weights=weights,
        id=id,
        cluster=cluster,
        missing=missing,
        time_unit=time_unit,
        timefix=timefix,
    )
    sample = read_lives(formula, data, options)
    latest = None if right_truncation is None else _truncation_times(sample, right_truncation)
    return _fit(sample, dist, method, components, latest, sample.wants_robust(robust), alpha)


def _truncation_times(sample: Sample, right_truncation: ArrayLike) -> Array:
    """The time by which each row had to fail; infinite where none is given."""
    table = sample.table.fork()
    single = np.ndim(right_truncation) == 0 and not isinstance(right_truncation, str)
    name = table.resolve(
        "right_truncation", [right_truncation] * len(table) if single else right_truncation
    )
    latest = durations(name, table.column(name), table, sample.response.time_unit or "days")
    latest[np.isnan(latest)] = np.inf
    return latest


def _no_maximum_note(form: Form, theta: Array) -> str:
    named = zip(form.names, form.natural(theta), strict=True)
    values = ", ".join(f"{name} {value:.3g}" for name, value in named)
    if form.dist == "shifted_weibull":
        remedy = 'If the threshold falls without end, dist="extreme" is its limit.'
    else:
        remedy = "The failures are too few or too alike: choose a simpler distribution."
    return f"No finite maximum was found; the search ended at {values}. {remedy}"


def _advice(sample: Sample, form: Form, found: Maximum, method: str, robust: bool) -> list[str]:
    if not found.converged:
        return [_no_maximum_note(form, found.params)]
    response = sample.response
    failed = response.event if response.upper is None else np.isfinite(response.upper)
    failures = float(sample.weights @ failed)
    units = sample.weights[~sample.continued].sum()
    advised = next((share for size, share in _ADVISED_SHARE.items() if units < size), 0.0)
    notes = []
    if method == "mle" and form.dist != "exponential" and failures < advised * units * (1 - 1e-9):
        # Likelihood-ratio bounds are only for independent units.
        options = 'side="lower"' if robust else 'side="lower", method="likelihood"'
        verb = "is" if failures == 1 else "are"
        notes.append(
            f"{counted(failures, 'failure')} among {units:g} units {verb} few for maximum "
            f"likelihood: quote a lower bound, as from guaranteed_life(0.1, {options})."
        )
    if form.dist == "weibull":
        _, shape = form.natural(found.params)
        if not 0.5 <= shape <= 4:
            notes.append(
                f"shape is {shape:.3g}. Above 4 or below 0.5 it suggests a threshold "
                '(dist="shifted_weibull") or another family.'
            )
    return notes


def _fit(
    sample: Sample,
    dist: str,
    method: str,
    components: int,
    latest: Array | None,
    robust: bool,
    alpha: float,
) -> LifeFit:
    dist = canonical_name(dist)
    dist = _SPELLINGS.get(dist, dist) if isinstance(dist, str) else dist
    check_choice("dist", dist, CATALOGUE)
    check_choice("method", method, ("mle", *METHODS))
    if method != "mle" and (dist != "weibull" or latest is not None):
        raise DataError(
            f'method={method!r} is for an untruncated Weibull sample. Use method="mle".'
        )
    sample.require_events("a life distribution (for a bound on the rate, see Plan)")
    found = point_estimate(sample, dist, method, components, latest)
    return LifeFit(
        dist=dist,
        method=method,
        alpha=alpha,
        llf=found.maximum.loglik,
        converged=found.maximum.converged,
        _source=sample,
        _form=found.likelihood.form,
        _theta=found.maximum.params,
        _cov=covariance(found, sample, method, robust),
        _robust=robust,
        _latest=latest,
        _notes=report(
            found.note, *_advice(sample, found.likelihood.form, found.maximum, method, robust)
        ),
    )


def compare_distributions(
    formula: str, data: TableLike, *, dists: Sequence[str] | None = None, **options: Any
) -> pd.DataFrame:
    """Fit several life distributions and rank them by AIC.

    By default these are the location-scale families and the gamma. Options go to `fit_life`, and
    the result is that of `sp.compare_distributions`.

    Examples
    --------
    >>> import survproc as sp
    >>> aircon = sp.datasets.load("aircon")
    >>> sp.reliability.compare_distributions("Surv(hours)", aircon).index[:2].tolist()
    ['weibull', 'exponential']
    """
    names = [name for name in CATALOGUE if name in FAMILIES] if dists is None else dists
    names = [names] if isinstance(names, str) else names
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fits = [fit_life(formula, data, dist=name, **options) for name in names]
    return ranking({fit.dist: fit for fit in fits})


@result
class JointFit(Result, kind="life and censoring"):
    """Fits of the lives and of the censoring times, as ``life`` and ``censoring``."""

    life: LifeFit
    censoring: LifeFit

    def to_frame(self, **options: Any) -> pd.DataFrame:
        life = self.life.to_frame(**options).add_prefix("life ", axis=0)
        censoring = self.censoring.to_frame(**options).add_prefix("censoring ", axis=0)
        return pd.concat([life, censoring])

    @property
    def params(self) -> pd.Series:
        return self.to_frame()["estimate"]

    @property
    def llf(self) -> float:
        return self.life.llf + self.censoring.llf

    @property
    def aic(self) -> float:
        return self.life.aic + self.censoring.aic

    def cov_params(self) -> pd.DataFrame:
        """Block diagonal, since the likelihood is a product."""
        names = self.params.index
        cov = linalg.block_diag(self.life.cov_params(), self.censoring.cov_params())
        return pd.DataFrame(cov, names, names)

    def summary(self) -> Summary:
        title = f"{self.life._form.title} lives, {self.censoring._form.title} censoring"
        return Summary(
            title,
            self.life._source.facts(),
            [self.to_frame()],
            [f"Log-likelihood {self.llf:.4f}, AIC {self.aic:.2f}"],
        )

    def _state(self, *, rows: bool) -> State:
        return {
            "life": result_state(self.life, rows=rows),
            "censoring": result_state(self.censoring, rows=rows),
        }

    @classmethod
    def _from_state(cls, fields: Fields) -> "JointFit":
        return cls(
            life=restore_result(fields.part("life"), LifeFit),
            censoring=restore_result(fields.part("censoring"), LifeFit),
        )


def fit_life_and_censoring(
    formula: str, data: TableLike, *, censoring: str = "exponential", **options: Any
) -> JointFit:
    """Fit distributions to right-censored lives and to their independent censoring times.

    ``censoring`` names the second distribution. Other options go to `fit_life`.

    Examples
    --------
    >>> import survproc as sp
    >>> data = {"t": [1, 2, 3, 4], "d": [1, 1, 1, 0]}
    >>> joint = sp.reliability.fit_life_and_censoring("Surv(t, d)", data, dist="exponential")
    >>> joint.params.round(2).to_dict()
    {'life rate': 0.3, 'censoring rate': 0.1}
    """
    life = fit_life(formula, data, **options)
    sample = life._sample
    censored = ~sample.response.event & ~sample.continued
    if sample.response.upper is not None or not censored.any():
        raise DataError(
            "A censoring distribution needs right-censored data with some censored lives."
        )
    reverse = replace(sample, response=replace(sample.response, event=censored))
    censoring_fit = _fit(
        reverse, censoring, "mle", components=2, latest=None, robust=life._robust, alpha=life.alpha
    )
    return JointFit(life=life, censoring=censoring_fit)
