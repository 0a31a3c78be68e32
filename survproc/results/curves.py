"""Functions of time with standard errors: survival, cumulative hazards, cumulative effects.

All curves of a result lie end to end in flat arrays, so a million strata cost no Python loop.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from survproc.data.sample import Sample
from survproc.data.tables import listing
from survproc.data.values import number_list, one_number, probabilities
from survproc.engine.arrays import Array, ratio, scatter
from survproc.engine.segments import Segments
from survproc.engine.times import nudge_onto
from survproc.errors import DataError, check_choice
from survproc.results.base import Result, normal_quantile, percent, result
from survproc.results.followup import FollowUp
from survproc.results.hypothesis import wald_table
from survproc.results.intervals import Kind, limits
from survproc.results.jumps import Errors, row_norms
from survproc.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLATEAU = np.sqrt(np.finfo(float).eps)
_VALUES = ("estimate", "se", "lower", "upper")


@result
class Curves(Result):
    """One or more right-continuous curves with pointwise confidence intervals.

    Beyond the end of follow-up a curve keeps its last value.

    Examples
    --------
    >>> import survproc as sp
    >>> km = sp.kaplan_meier("Surv(time, status) ~ sex", sp.datasets.load("lung"))
    >>> km.labels
    ['sex=1', 'sex=2']
    """

    alpha: float
    conf_type: str
    _title: str
    _quantity: str
    _kind: Kind
    _labels: Sequence[Any]
    _points: Segments
    _time: Array
    _estimate: Array
    _se: Array
    _end: Array
    _errors: Errors | None = None
    _facts: tuple[str, ...] = ()
    _time_unit: str | None = None
    # Further columns, such as at_risk, events and censored, and the rows behind them.
    _counts: dict[str, Array] | None = None
    _followup: FollowUp | None = None
    _sample: Sample | None = None
    # Limits that do not follow from the standard errors, such as those of a band.
    _limits: tuple[Array, Array] | None = None

    _SMOOTH: ClassVar[bool] = False

    @property
    def labels(self) -> list[Any]:
        """The name of each curve."""
        return list(self._labels)

    @property
    def _origin(self) -> float:
        return float(self._kind == "survival")

    def _with_limits(self, estimate: Array, se: Array) -> tuple[Array, ...]:
        z = normal_quantile(self.alpha)
        return estimate, se, *limits(estimate, se, z, self._kind, self.conf_type)

    @cached_property
    def _values(self) -> tuple[Array, ...]:
        """Estimate, se, lower and upper at every point."""
        if self._limits is not None:
            return self._estimate, self._se, *self._limits
        return self._with_limits(self._estimate, self._se)

    def _tidy(self, curve: Array, columns: dict[str, Any]) -> pd.DataFrame:
        labels = pd.Index(self.labels, tupleize_cols=False)
        return pd.DataFrame({"curve": labels[curve], **columns})

    def _by_curve(self, name: str, keys: Array, columns: dict[str, Array]) -> pd.DataFrame:
        curve = np.repeat(np.arange(len(self._points)), len(keys))
        flat = {column: values.ravel() for column, values in columns.items()}
        return self._tidy(curve, {name: np.tile(keys, len(self._points)), **flat})

    def to_frame(self) -> pd.DataFrame:
        """Every point: curve, time, estimate, se, lower, upper, and counts if there are any."""
        values = dict(zip(_VALUES, self._values, strict=True))
        return self._tidy(
            self._points.owner, {"time": self._time, **values, **(self._counts or {})}
        )

    def at(self, times: Any, *, interpolate: str = "step") -> pd.DataFrame:
        """Evaluate each curve at the given times.

        Parameters
        ----------
        times : number or list of numbers
        interpolate : {"step", "linear"}
            "linear" joins the values at successive jumps, starting from time 0.

        Returns
        -------
        DataFrame
            By curve, then time as given: curve, time, estimate, se, lower, upper.

        Examples
        --------
        >>> import survproc as sp
        >>> sp.kaplan_meier("Surv(time, status) ~ 1", sp.datasets.load("lung")).at(365).round(3)
          curve   time  estimate     se  lower  upper
        0   all  365.0     0.409  0.036  0.345  0.486
        """
        check_choice("interpolate", interpolate, ("step", "linear"))
        times = number_list("times", times, self._time_unit)
        values = self._evaluate(times, linear=interpolate == "linear")
        return self._by_curve("time", times, dict(zip(_VALUES, values, strict=True)))

    def _evaluate(self, times: Array, *, linear: bool = False) -> tuple[Array, ...]:
        """Estimate, se, lower and upper, each of shape (curves, times)."""
        points, kept = self._points, np.arange(len(self._time))
        if linear:
            kept = np.flatnonzero(self._estimate != points.previous(self._estimate, self._origin))
            points = Segments.from_codes(points.owner[kept], len(points))
        knots, curve = self._time[kept], np.arange(len(points))[:, None]
        # A stable sort only has to merge the curves, each of which is in order.
        times = nudge_onto(times, knots if len(points) == 1 else np.sort(knots, kind="stable"))
        after = np.broadcast_to(points.search(knots, curve, times), (len(points), len(times)))
        before = np.where(after > points.offsets[curve], after - 1, -1)

        def gather(positions: Array) -> tuple[Array, ...]:
            """The values at kept points; -1 stands for a curve's start."""
            found = [np.full(positions.shape, v) for v in (self._origin, 0.0, np.nan, np.nan)]
            stored, begun = (self._estimate, self._se, *(self._limits or ())), positions >= 0
            for out, values in zip(found, stored, strict=False):
                out[begun] = values[kept[positions[begun]]]
            return self._with_limits(*found[:2]) if self._limits is None else tuple(found)

        if not linear:
            return gather(before)
        knots = np.append(knots, 0.0)
        after = np.where(after < points.offsets[curve + 1], after, before)
        share = np.clip(ratio(times - knots[before], knots[after] - knots[before]), 0, 1)
        return tuple(
            np.where(share > 0, low + share * (high - low), low)
            for low, high in zip(gather(before), gather(after), strict=True)
        )

    def at_risk(self, times: Any) -> pd.DataFrame:
        """The weight at risk: one row per curve, one column per time."""
        if self._followup is None:
            raise DataError("Only curves counted from data, such as Kaplan–Meier, have a risk set.")
        times = number_list("times", times, self._time_unit)
        counts = self._followup.at_risk(nudge_onto(times, np.unique(self._time)))
        return pd.DataFrame(
            counts, pd.Index(self.labels, name="curve"), pd.Index(times, name="time")
        )

    def _require_survival(self, what: str) -> None:
        if self._kind != "survival":
            raise DataError(f"{what} needs a survival curve, such as that of sp.kaplan_meier.")

    def quantile(self, probability: Any = 0.5) -> pd.DataFrame:
        """The time by which a given share has had the event.

        On a plateau at exactly that level it is the midpoint, as in R. NaN means that the curve,
        or its confidence limit, never falls that far.

        Returns
        -------
        DataFrame
            curve, probability, estimate, lower, upper.

        Examples
        --------
        >>> import survproc as sp
        >>> sp.kaplan_meier("Surv(time, status) ~ 1", sp.datasets.load("lung")).quantile(0.5)
          curve  probability  estimate  lower  upper
        0   all          0.5     310.0  285.0  363.0
        """
        self._require_survival("A quantile")
        levels = probabilities("probability", probability)
        columns = dict(zip(("estimate", "lower", "upper"), self._quantiles(levels), strict=True))
        return self._by_curve("probability", levels, columns)

    def _quantiles(self, levels: Array) -> list[Array]:
        def first_time(reached: Array) -> Array:
            out = np.full(len(self._points), np.nan)
            np.fmin.at(out, self._points.owner[reached], self._time[reached])
            return out

        def crossing(values: Array, level: float) -> Array:
            leaves = first_time(values < level - _PLATEAU)
            return (first_time(values <= level + _PLATEAU) + np.fmin(leaves, self._end)) / 2

        estimate, _, lower, upper = self._values
        return [np.array([crossing(v, 1 - p) for p in levels]).T for v in (estimate, lower, upper)]

    def _areas(self, horizon: float) -> tuple[Array, sparse.csr_array]:
        """Each curve's area up to the horizon, and the loadings of its error."""
        points, time = self._points, np.minimum(self._time, horizon)
        until = np.append(time[1:], horizon)[: len(time)]
        until[points.offsets[1:][np.diff(points.offsets) > 0] - 1] = horizon
        pieces = self._estimate * (until - time)
        area = horizon + scatter(points.owner, len(points), pieces - (until - time))
        return area, self._require_errors().loadings(points.cumsum(pieces, reverse=True))

    def _require_errors(self) -> Errors:
        if self._errors is None:
            raise DataError(f"{self._title}: this needs a covariance over time, and it has none.")
        return self._errors

    def _hazard_scale(self) -> tuple[Array, Array]:
        """Estimates and standard errors on the scale on which jumps add up."""
        if self._kind != "survival":
            return self._estimate, self._se
        with np.errstate(divide="ignore", invalid="ignore"):
            return -np.log(self._estimate), self._se / self._estimate

    def _horizon(self, horizon: Any) -> float:
        self._require_survival("A restricted mean")
        value = np.nanmax(self._end) if horizon is None else horizon
        value = one_number("horizon", value, self._time_unit)
        if not 0 < value < np.inf:
            raise DataError(f"The horizon must be a positive, finite time, not {value:g}.")
        return value

    def restricted_mean(self, horizon: Any = None) -> pd.DataFrame:
        """Mean time without the event up to a horizon, by default the end of follow-up.

        Returns
        -------
        DataFrame
            curve, time (the horizon), estimate, se, lower, upper.

        Examples
        --------
        >>> import survproc as sp
        >>> km = sp.kaplan_meier("Surv(time, status) ~ sex", sp.datasets.load("lung"))
        >>> km.restricted_mean(365)["estimate"].round(1).tolist()
        [241.5, 297.5]
        """
        horizon = self._horizon(horizon)
        area, loadings = self._areas(horizon)
        se = np.where(np.isnan(area), np.nan, row_norms(loadings))
        table = wald_table(area, se, None, self.alpha)
        return self._by_curve(
            "time", np.array([horizon]), {c: table[c].to_numpy() for c in _VALUES}
        )

    def restricted_mean_contrasts(
        self, horizon: Any = None, *, reference: Any = None
    ) -> pd.DataFrame:
        """Differences and ratios of restricted means against one curve, by default the first.

        Returns
        -------
        DataFrame
            curve, reference, contrast, estimate, se, lower, upper, pvalue. The interval and test
            of a ratio are made on the log scale.

        Examples
        --------
        >>> import survproc as sp
        >>> km = sp.kaplan_meier("Surv(time, status) ~ sex", sp.datasets.load("lung"))
        >>> km.restricted_mean_contrasts(365)["estimate"].round(2).tolist()
        [55.97, 1.23]
        """
        labels = self.labels
        reference = labels[0] if reference is None else reference
        if len(labels) < 2 or reference not in labels:
            raise DataError(f"A contrast needs two curves and a reference among {listing(labels)}.")
        area, loadings = self._areas(self._horizon(horizon))
        base = np.full(len(labels) - 1, labels.index(reference))
        others = np.delete(np.arange(len(labels)), base[0])
        se = row_norms(loadings[others] - loadings[base])
        differences = wald_table(area[others] - area[base], se, None, self.alpha)
        relative = sparse.diags_array(ratio(1.0, area)) @ loadings
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(area[others] / area[base])
        ratios = wald_table(logs, row_norms(relative[others] - relative[base]), None, self.alpha)
        ratios[["estimate", "lower", "upper"]] = np.exp(ratios[["estimate", "lower", "upper"]])
        ratios["se"] *= ratios["estimate"]
        table = pd.concat(
            [differences.assign(contrast="difference"), ratios.assign(contrast="ratio")]
        )
        table = table.sort_index(kind="stable").reset_index(drop=True)
        columns = {name: table[name] for name in ("contrast", *_VALUES, "pvalue")}
        return self._tidy(np.repeat(others, 2), {"reference": [reference] * len(table), **columns})

    def band(
        self,
        *,
        method: str = "equal-precision",
        alpha: float | None = None,
        conf_type: str = "log-log",
        start: Any = None,
        stop: Any = None,
        draws: int = 2000,
        rng: Any = 0,
    ) -> "Curves":
        """The same curves with limits that hold at all times at once, each curve on its own.

        Parameters
        ----------
        method : {"equal-precision", "hall-wellner"}
            Equal-precision limits are the pointwise ones widened. Hall–Wellner limits are
            narrower in the middle and wider at the ends.
        conf_type : {"log-log", "log", "plain"}
            The scale of the band; the default keeps its level best.
        start, stop : number, optional
            The times covered. By default the unstable first and last few events are left out.
            Outside them the limits are NaN.
        draws, rng
            For curves with no Brownian limit (robust, Cox, Aalen) the bound is simulated.

        Examples
        --------
        >>> import survproc as sp
        >>> km = sp.kaplan_meier("Surv(time, status) ~ 1", sp.datasets.load("lung"))
        >>> km.band().at(365)[["lower", "upper"]].round(2).to_numpy().tolist()
        [[0.3, 0.52]]
        """
        from survproc.results.bands import with_band

        alpha = self.alpha if alpha is None else alpha
        return with_band(self, method, alpha, conf_type, start, stop, draws, rng)

    def smooth(self, *, bandwidth: Any = None) -> "Curves":
        """The rate of change: a hazard, or an additive effect β(t), by kernel smoothing.

        Parameters
        ----------
        bandwidth : number, optional
            The half-width of the Epanechnikov kernel, which is corrected at the boundaries. By
            default it is chosen for each curve by cross-validation.

        Examples
        --------
        >>> import survproc as sp
        >>> na = sp.nelson_aalen("Surv(time, status) ~ 1", sp.datasets.load("lung"))
        >>> na.smooth(bandwidth=150).at(300)["estimate"].round(4).tolist()
        [0.0029]
        """
        from survproc.results.smoothing import smoothed

        return smoothed(self, bandwidth)

    def plot(
        self,
        *,
        ax: "Axes | None" = None,
        intervals: bool = True,
        censoring: bool = True,
        at_risk: bool = False,
    ) -> Any:
        """Draw the curves and return the Axes. Additive effects get a panel each, in a Figure.

        Parameters
        ----------
        intervals : bool
            Shade the pointwise confidence intervals.
        censoring : bool
            Mark censoring times.
        at_risk : bool
            Add a table of the numbers at risk under the time axis.

        Examples
        --------
        >>> import survproc as sp
        >>> km = sp.kaplan_meier("Surv(time, status) ~ sex", sp.datasets.load("lung"))
        >>> ax = km.plot(at_risk=True)
        """
        from survproc.plotting.curves import draw_curves

        return draw_curves(self, ax, intervals=intervals, censoring=censoring, at_risk=at_risk)

    def summary(self) -> Summary:
        table = pd.DataFrame(index=pd.Index(self.labels, tupleize_cols=False))
        followup, level = self._followup, percent(self.alpha)
        if followup is not None:
            table["rows"] = np.bincount(followup.group) if followup.rows is None else followup.rows
            table["events"] = scatter(
                followup.group, followup.n_groups, followup.weights, followup.event
            )
        if self._SMOOTH and self._kind != "survival":
            middle = (self._points.offsets[:-1] + self._points.offsets[1:]) // 2
            estimate, _, lower, upper = (values[middle] for values in self._values)
            table["at time"], table["estimate"] = self._time[middle], estimate
        elif self._kind == "survival":
            table["median"], lower, upper = (v[:, 0] for v in self._quantiles(np.array([0.5])))
        else:
            last = np.where(np.diff(self._points.offsets) > 0, self._points.offsets[1:] - 1, -1)
            estimate, _, lower, upper = (np.append(v, 0.0)[last] for v in self._values)
            table["at time"], table["estimate"] = self._end, estimate
        table[f"lower {level}"], table[f"upper {level}"] = lower, upper
        return Summary(self._title, list(self._facts), [table])
