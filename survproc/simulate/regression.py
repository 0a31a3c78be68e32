"""Simulate from Cox, additive and accelerated failure time models, stated or fitted."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.clock import Ageing, Clock
from survproc.data.expressions import Expression
from survproc.data.paths import Paths, paths_through
from survproc.data.predictors import Predictors
from survproc.data.reading import caller_names
from survproc.data.tables import ColumnLike, Table, TableLike
from survproc.data.values import numbers as as_numbers
from survproc.data.values import one_number, require_finite
from survproc.engine.arrays import Array
from survproc.engine.multipliers import Seed
from survproc.errors import DataError
from survproc.results.intensity import RowHazard
from survproc.simulate.censoring import Censoring
from survproc.simulate.events import draw_episodes, own_stream


def _cumulative_hazard(distribution: Any) -> Any:
    """The cumulative hazard of a SciPy distribution; that of a unit exponential for None."""
    if distribution is None:
        return lambda times: times
    log_tail: Any = getattr(distribution, "logsf", None) or getattr(distribution, "logccdf", None)
    try:
        with np.errstate(all="ignore"):
            usable = log_tail(1.0) <= 0
    except TypeError:
        usable = False
    if not usable:
        raise DataError(
            "The baseline must be a frozen SciPy distribution with valid parameters, such as "
            "stats.weibull_min(1.5)."
        )
    return lambda times: -log_tail(times)


def _finite_effect(name: str, effect: Any) -> float:
    value = one_number(f"The effect of {name}", effect)
    if not np.isfinite(value):
        raise DataError(f"The effect of {name} must be finite.")
    return value


def _cumulative_effect(name: str, effect: Any) -> Callable[[Array], Array]:
    if not callable(effect):
        rate = _finite_effect(name, effect)
        return lambda times: rate * times
    try:
        with np.errstate(all="ignore"):
            usable = np.isfinite(effect(np.array([[0.0, 1.0]]))).all()
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise DataError(
            f"The effect of {name} must take an array of times to finite numbers, as "
            "lambda t: np.minimum(t, 1) does."
        )
    return effect


def _stated(
    covariates: TableLike, effects: Any, id: ColumnLike
) -> tuple[Paths, list[tuple[str, Any, Array]]]:
    """The paths of the subjects, and each effect with its expression and that one's values."""
    if not isinstance(effects, Mapping | pd.Series | None):
        raise DataError('The effects are a dict of numbers by column, such as {"x": 0.5}.')
    if isinstance(covariates, numbers.Integral):
        covariates = pd.DataFrame(index=range(int(covariates)))
    table, caller, terms = Table(covariates), caller_names(), []
    for source, effect in () if effects is None else effects.items():
        column = as_numbers(source, Expression.bind(source, table, caller).series(table), table)
        require_finite(source, column, table)
        terms.append((source, effect, column))
    return paths_through(Predictors.none(), table, id, {}, None, gaps=True), terms


def _linear_predictor(paths: Paths, terms: list[tuple[str, Any, Array]]) -> Array:
    parts = (_finite_effect(name, effect) * column for name, effect, column in terms)
    return sum(parts, np.zeros(len(paths.curve)))


def simulated_rows(
    hazard: RowHazard,
    paths: Paths,
    id: ColumnLike,
    censoring: Censoring | None,
    recurrent: bool,
    rng: Seed,
) -> tuple[pd.DataFrame, dict[str, Array]]:
    """The covariates of each simulated row, and its outcome by column."""
    if not isinstance(censoring, Censoring | None):
        raise DataError("censoring= takes a rule such as type_i(5) or random_censoring(dist).")
    censoring = censoring or Censoring()
    if recurrent and censoring._visits is not None:
        raise DataError(
            "Inspections give an interval for one event, so they exclude recurrent=True."
        )
    episodes = draw_episodes(hazard, paths, censoring, recurrent, own_stream(rng))
    out, by_episode = (
        paths.rows.table.to_pandas().iloc[episodes.row].copy(),
        id is not None or recurrent,
    )
    outcome: dict[str, Array] = {"start": episodes.start} if by_episode else {}
    if censoring._visits is None:
        outcome |= {
            "stop" if by_episode else "time": episodes.stop,
            "event": episodes.event.astype(int),
        }
    elif by_episode:
        raise DataError("Inspections need covariates that do not change: leave out id=.")
    else:
        visits = np.concatenate([[0.0], censoring._visits, [np.inf]])
        after = np.where(episodes.event, np.searchsorted(visits, episodes.stop), len(visits) - 1)
        outcome = {"lower": visits[after - 1], "upper": visits[after]}
    if by_episode and not isinstance(id, str):
        out["id"] = (
            paths.curve[episodes.row]
            if id is None
            else np.asarray(paths.labels)[paths.curve[episodes.row]]
        )
    return out.reset_index(drop=True) if by_episode else out, outcome


def simulated_table(*arguments: Any) -> pd.DataFrame:
    covariates, outcome = simulated_rows(*arguments)
    return covariates.assign(**outcome)


def cox(
    covariates: TableLike,
    effects: Mapping[str, float] | None = None,
    *,
    baseline: Any = None,
    censoring: Censoring | None = None,
    id: ColumnLike = None,
    recurrent: bool = False,
    rng: Seed = None,
) -> pd.DataFrame:
    """Draw lives with hazard ``baseline(t) × exp(Σ effect × covariate)``.

    Parameters
    ----------
    covariates : table or int
        One row per subject, or just their number.
    effects : dict, optional
        Coefficients by column or expression, such as ``{"x": 1, "x**2": -0.2, "g == 'b'": 0.5}``.
    baseline : frozen SciPy distribution, optional
        The law of lives at covariates zero; by default a unit exponential.
    censoring : Censoring, optional
        From `type_i`, `type_ii`, `type_iii`, `random_censoring` or `inspection`.
    id : str, optional
        Join rows into covariate paths, given by columns "start" and "stop". A first start after
        zero is a delayed entry.
    recurrent : bool
        Keep subjects at risk after an event, on the same clock.
    rng : seed or Generator, optional

    Returns
    -------
    DataFrame
        The covariates with "time" and "event"; with ``id`` or ``recurrent``, rows with "start",
        "stop" and "event"; after inspections, "lower" and "upper".

    Examples
    --------
    >>> import survproc as sp
    >>> data = sp.simulate.cox({"x": [0, 1] * 5000}, {"x": 0.7}, rng=1)
    >>> sp.cox("Surv(time, event) ~ x", data).params.round(1).tolist()
    [0.7]
    """
    (paths, terms), cumulative = _stated(covariates, effects, id), _cumulative_hazard(baseline)
    score = np.exp(_linear_predictor(paths, terms))
    return simulated_table(
        lambda rows, t: score[rows] * cumulative(t), paths, id, censoring, recurrent, rng
    )


def aft(
    covariates: TableLike,
    effects: Mapping[str, float] | None = None,
    *,
    baseline: Any = None,
    censoring: Censoring | None = None,
    id: ColumnLike = None,
    recurrent: bool = False,
    rng: Seed = None,
) -> pd.DataFrame:
    """Draw lives with ``log T = Σ effect × covariate + log T₀``; the arguments are those of `cox`.

    Examples
    --------
    >>> import survproc as sp
    >>> from scipy import stats
    >>> data = sp.simulate.aft({"x": [0, 1] * 5000}, {"x": -1}, baseline=stats.lognorm(0.5), rng=1)
    >>> sp.rank_aft("Surv(time, event) ~ x", data).params.round(1).tolist()
    [-1.0]
    """
    (paths, terms), cumulative = _stated(covariates, effects, id), _cumulative_hazard(baseline)
    ageing = Ageing.of(Clock.of_paths(paths), _linear_predictor(paths, terms))
    return simulated_table(
        lambda rows, t: cumulative(ageing.age(rows, t)), paths, id, censoring, recurrent, rng
    )


def additive(
    covariates: TableLike,
    effects: Mapping[str, Any] | None = None,
    *,
    baseline: Any = None,
    censoring: Censoring | None = None,
    id: ColumnLike = None,
    recurrent: bool = False,
    rng: Seed = None,
) -> pd.DataFrame:
    """Draw lives with hazard ``baseline(t) + Σ effect(t) × covariate``.

    An effect is a number, or a function of time that gives the cumulative effect B(t). The other
    arguments are those of `cox`.

    Examples
    --------
    >>> import survproc as sp
    >>> data = sp.simulate.additive({"x": [0, 1] * 5000}, {"x": lambda t: t**2}, rng=1)
    >>> sp.aalen("Surv(time, event) ~ x", data).cumulative.at(1)["estimate"].round(0).tolist()
    [1.0, 1.0]
    """
    (paths, terms), cumulative = _stated(covariates, effects, id), _cumulative_hazard(baseline)
    curves = [(_cumulative_effect(name, effect), column) for name, effect, column in terms]

    def hazard(rows: Array, times: Array) -> Array:
        times = np.minimum(times, 1e30)
        return cumulative(times) + sum(x[rows] * b(times) for b, x in curves)

    data = simulated_table(hazard, paths, id, censoring, recurrent, rng)
    last = data[[name for name in ("time", "stop", "lower") if name in data][-1]].max()
    rows, start = np.arange(len(paths.curve)), np.maximum(paths.start, 0.0)
    with np.errstate(all="ignore"):
        steps = np.diff(
            [hazard(rows, t) for t in np.linspace(start, np.clip(last, start, paths.stop), 20)],
            axis=0,
        )
    paths.rows.table.refuse(
        (steps < -1e-12).any(axis=0), "The hazard is negative", "Raise the baseline."
    )
    return data
