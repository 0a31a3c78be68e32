"""Kaplan–Meier, Nelson–Aalen and the mean cumulative function.

All three accumulate the same jumps, events over weight at risk, in each group.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from survproc.data.groups import Groups
from survproc.data.reading import read_sample
from survproc.data.sample import Sample
from survproc.data.tables import is_dask
from survproc.engine.arrays import Array, ratio, scatter
from survproc.engine.clustered import cumulative_sandwich
from survproc.engine.risksets import RiskSets
from survproc.engine.row_paths import RowPaths
from survproc.errors import DataError, check_alpha, check_choice
from survproc.results.curves import Curves
from survproc.results.followup import FollowUp
from survproc.results.intervals import CONF_TYPES
from survproc.results.jumps import IndependentJumps


@dataclass(frozen=True)
class ClusteredJumps:
    """Jumps whose errors are sums of each cluster's influence, gain × (dN − Y hazard)."""

    risk: RiskSets
    weights: Array
    curve: Array
    cluster: Array
    gain: Array
    hazard: Array

    def loadings(self, coefficients: Array) -> sparse.csr_array:
        gain = coefficients * self.gain
        influence = self.risk.at_events(gain) - self.risk.integrate(gain * self.hazard)
        return sparse.csr_array((self.weights * influence, (self.curve, self.cluster)))

    def paths(self, curve: int, points: Array) -> Array:
        rows, ones = np.flatnonzero(self.curve == curve), np.ones((len(self.curve), 1))
        jump, drift = (
            self.risk.at_events(self.gain)[:, None],
            (self.gain * self.hazard)[:, None, None],
        )
        paths = RowPaths(self.risk, self.curve, jump, ones, drift).at(rows, points[None] + 1)
        return scatter(
            self.cluster[rows], self.cluster.max() + 1, self.weights[rows], paths[..., 0]
        )


def curve_groups(sample: Sample) -> Groups | None:
    """One group for each combination of the right side's values, strata included."""
    if sample.strata is None or sample.groups is None:
        return sample.strata if sample.groups is None else sample.groups
    return sample.groups.crossed(sample.strata)


def estimate_curves(
    sample: Sample,
    title: str,
    quantity: str,
    *,
    survival: bool,
    conf_type: str,
    alpha: float,
    robust: bool | None,
    reverse: bool = False,
    sandwich: Callable[[RiskSets, Array, Array], Array] | None = None,
) -> Curves:
    """``sandwich`` gives the robust variance where the sample only stands in for the rows."""
    check_choice("conf_type", conf_type, CONF_TYPES)
    check_alpha(alpha)
    sample.refuse_offset(f"the {title}")
    groups, weights, response = curve_groups(sample), sample.weights, sample.response
    labels = ["all"] if groups is None else groups.labels
    curve = np.zeros(len(sample), dtype=np.intp) if groups is None else groups.codes
    event, censored = response.event, ~response.event & ~sample.continued
    if reverse:
        event, censored = censored, event
    risk = RiskSets.build(sample.grid, event, curve, len(labels), slots="stops")
    # Every row stops at a slot: in an event, a censoring, or else.
    ending = 3 * risk.last
    ending -= 1 + event.view(np.int8) + censored + censored
    losses, events, others = scatter(ending, 3 * risk.size, weights).reshape(-1, 3).T
    at_risk = risk.accumulate(losses + events + others, weights, None)
    if reverse:
        # Events come first, so a subject who has one is no longer there to be censored.
        last = risk.last - (response.event & ~sample.continued)
        risk = RiskSets(risk.times, risk.strata, risk.first, last, event)
    exposed = risk.sum(weights) if reverse else at_risk
    hazard = ratio(events, exposed)

    if survival:
        # Counted apart, the survivors are exactly zero when everyone fails, whatever the weights.
        outlived = RiskSets(risk.times, risk.strata, risk.first, risk.last - event, event)
        survivors = exposed - events if sample.whole_weights else outlived.sum(weights)
        wiped_out = (survivors == 0) & (events > 0)
        steps = np.log1p(ratio(events, survivors))
        alive = risk.strata.cumsum(wiped_out) == 0 if wiped_out.any() else True
        estimate, gain = np.exp(-risk.strata.cumsum(steps)) * alive, ratio(1.0, survivors)
    else:
        estimate, gain = risk.strata.cumsum(hazard), ratio(1.0, exposed)

    robust = sample.wants_robust(robust)
    errors: ClusteredJumps | IndependentJumps | None = None
    if robust and sandwich is not None:
        se = np.sqrt(sandwich(risk, gain, hazard))
    elif robust:
        errors = ClusteredJumps(risk, weights, curve, sample.unit_codes, gain, hazard)
        se = np.sqrt(cumulative_sandwich(risk, weights, errors.cluster, gain, hazard))
    else:
        errors = IndependentJumps(risk.strata.owner, len(labels), gain * hazard)
        se = np.sqrt(risk.strata.cumsum(errors.variance))
    facts = sample.facts(robust)
    if survival:
        se = np.where(estimate > 0, se * estimate, np.nan)
        if sample.recurrent and not reverse:
            facts.append(
                "Subjects have repeated events: see sp.mean_cumulative for their mean number"
            )
    return Curves(
        alpha=alpha,
        conf_type=conf_type,
        _title=title,
        _quantity=quantity,
        _kind="survival" if survival else "positive",
        _labels=labels,
        _points=risk.strata,
        _time=risk.times,
        _estimate=estimate,
        _se=se,
        _end=risk.times[risk.strata.offsets[1:] - 1],
        _errors=errors,
        _sample=None if reverse else sample,
        _facts=tuple(facts),
        _time_unit=response.time_unit,
        _counts={"at_risk": at_risk, "events": events, "censored": losses},
        _followup=FollowUp(response.start, response.stop, event, weights, curve, len(labels)),
    )


def _curves(
    formula: str,
    data: Any,
    options: tuple[Any, ...],
    names: tuple[str, str],
    robust: bool | None,
    **settings: Any,
) -> Curves:
    if is_dask(data):
        from survproc.distributed.curves import partitioned_curves

        return partitioned_curves(formula, data, options, names, robust, settings)
    return estimate_curves(
        read_sample(formula, data, "groups", *options), *names, robust=robust, **settings
    )


def kaplan_meier(
    formula: str,
    data: Any,
    *,
    conf_type: str = "log",
    reverse: bool = False,
    weights: Any = None,
    id: Any = None,
    cluster: Any = None,
    robust: bool | None = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
    alpha: float = 0.05,
) -> Curves:
    """Estimate a survival curve for each group on the right side.

    Parameters
    ----------
    formula, data, weights, id, cluster, missing, time_unit, timefix
        See `counting_process`.
    conf_type : {"log", "log-log", "plain"}
        The scale on which intervals are symmetric.
    reverse : bool
        Estimate the distribution of the censoring times instead.
    robust : bool, optional
        Use the infinitesimal jackknife in place of Greenwood's variance. The default is to do so
        for clusters, fractional weights, or ids with several events.
    alpha : float
        One minus the confidence level.

    Examples
    --------
    >>> import survproc as sp
    >>> sp.kaplan_meier("Surv(time, status) ~ sex", sp.datasets.load("lung"))
    Kaplan–Meier estimate
    Surv(time, status) ~ sex
    n = 228, events = 165
    <BLANKLINE>
           rows  events  median  lower 95%  upper 95%
    sex=1   138     112     270        212        310
    sex=2    90      53     426        348        550
    """
    names = "Kaplan–Meier estimate", "Survival probability"
    if reverse:
        names = "Reverse Kaplan–Meier estimate", "Probability of remaining uncensored"
    options = weights, id, cluster, missing, time_unit, timefix
    return _curves(
        formula,
        data,
        options,
        names,
        robust,
        survival=True,
        conf_type=conf_type,
        alpha=alpha,
        reverse=reverse,
    )


def nelson_aalen(
    formula: str,
    data: Any,
    *,
    conf_type: str = "log",
    weights: Any = None,
    id: Any = None,
    cluster: Any = None,
    robust: bool | None = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
    alpha: float = 0.05,
) -> Curves:
    """Estimate a cumulative hazard for each group on the right side.

    The options are those of `kaplan_meier`. "log" intervals are symmetric in the log of the
    cumulative hazard; that is the log-log of survival, so "log-log" gives the same.

    Examples
    --------
    >>> import survproc as sp
    >>> na = sp.nelson_aalen("Surv(time, status) ~ 1", sp.datasets.load("lung"))
    >>> na.at(365)["estimate"].round(3).tolist()
    [0.888]
    """
    names, options = (
        ("Nelson–Aalen estimate", "Cumulative hazard"),
        (weights, id, cluster, missing, time_unit, timefix),
    )
    return _curves(
        formula, data, options, names, robust, survival=False, conf_type=conf_type, alpha=alpha
    )


def mean_cumulative(
    formula: str,
    data: Any,
    *,
    conf_type: str = "log",
    weights: Any = None,
    id: Any = None,
    cluster: Any = None,
    robust: bool | None = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
    alpha: float = 0.05,
) -> Curves:
    """Estimate the mean number of recurrent events per subject up to each time.

    The options are those of `nelson_aalen`. The variance is robust to any dependence among a
    subject's events (Lawless and Nadeau), so ``id`` or ``cluster`` is needed; ``robust=False``
    assumes Poisson processes instead.

    Examples
    --------
    >>> import survproc as sp
    >>> bladder = sp.datasets.load("bladder")
    >>> mean = sp.mean_cumulative("Surv(start, stop, event) ~ rx", bladder, id="id")
    >>> mean.at(30)["estimate"].round(2).tolist()
    [1.86, 1.23]
    """
    if id is None and cluster is None and robust is not False:
        raise DataError("mean_cumulative needs id= to know which rows belong to one subject.")
    names, options = (
        ("Mean cumulative function", "Mean number of events"),
        (weights, id, cluster, missing, time_unit, timefix),
    )
    return _curves(
        formula,
        data,
        options,
        names,
        robust is not False,
        survival=False,
        conf_type=conf_type,
        alpha=alpha,
    )
