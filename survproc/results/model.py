"""What every fitted regression shares, whether its effects are numbers or curves."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from survproc.data.paths import Paths
from survproc.data.predictors import NewRows
from survproc.data.sample import Sample
from survproc.data.values import number_list
from survproc.engine.arrays import Array, scatter
from survproc.errors import DataError, check_choice
from survproc.results.base import Result, result
from survproc.results.intensity import Intensity

_SPELLINGS = {"scaledsch": "scaled_schoenfeld", "coxsnell": "cox_snell"}
# H(rows, times), where H(b) − H(a) is a row's intensity over any (a, b] within its interval.
RowHazard = Callable[[Array, Array], Array]


@result
class FittedModel(Result):
    """A model fitted to a sample. Subclasses supply each row's expected number of events."""

    alpha: float
    converged: bool
    _sample: Sample
    _robust: bool
    _notes: tuple[str, ...] = ()

    _RESIDUALS: ClassVar[tuple[str, ...]] = ("martingale", "deviance", "cox_snell")

    @property
    def formula(self) -> str:
        return self._sample.formula

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._sample)

    def residuals(
        self, kind: str = "martingale", *, collapse: bool = False, weighted: bool | None = None
    ) -> pd.Series | pd.DataFrame:
        """Residuals on the index of the rows used.

        Parameters
        ----------
        kind : str
            "martingale", "deviance" or "cox_snell" for any model. The class lists its others.
            An event at an additive fit's negative intensity has an infinite deviance residual.
        collapse : bool
            Add up the rows of each ``id`` (or cluster, if the fit has no id).
        weighted : bool, optional
            Multiply by the case weights. By default only dfbeta and dfbetas are, as in R.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.cox("Surv(start, stop, event) ~ age", sp.datasets.load("heart"), id="id")
        >>> len(fit.residuals("martingale")), len(fit.residuals("deviance", collapse=True))
        (172, 103)
        """
        kind = _SPELLINGS.get(kind, kind.replace("-", "_")) if isinstance(kind, str) else kind
        check_choice("kind", kind, self._RESIDUALS)
        sample = self._sample
        subjects = sample.clusters if sample.ids is None else sample.ids
        if collapse and subjects is None:
            raise DataError("collapse=True adds up the rows of each subject: fit with id=.")
        weighted = kind.startswith("dfbeta") if weighted is None else weighted
        weights = sample.weights if weighted else np.ones(len(sample))

        rows, names = np.arange(len(sample)), None
        if kind == "deviance":
            values = np.column_stack([self._observed(), self._expected()])
        else:
            values, names, rows = self._row_residuals(kind)
        if collapse and subjects is not None:
            index = subjects.index
            values = scatter(subjects.codes[rows], len(subjects), weights[rows], values)
        else:
            index, values = sample.table.index[rows], (values.T * weights[rows]).T
        if kind == "deviance":
            values = deviance_residuals(*values.T)
        if names is None:
            return pd.Series(values, index, name=kind)
        return pd.DataFrame(values, index, columns=list(names))

    def _observed(self) -> Array:
        return self._sample.response.event.astype(float)

    def _expected(self) -> Array:
        """Each row's fitted cumulative intensity."""
        raise NotImplementedError

    def _row_hazard(self, paths: Paths, *, for_simulation: bool = False) -> RowHazard:
        """The fitted intensity along paths. For simulation it is continuous and never falls."""
        raise NotImplementedError

    @property
    def _intensity(self) -> Intensity:
        raise NotImplementedError

    @property
    def _draws(self) -> Array | None:
        """For a Bayesian fit, parameters drawn from the posterior, one per column."""
        return None

    def _risk_order(self) -> Array:
        """A score for each row that rises with its risk."""
        raise NotImplementedError

    def _horizon(self, paths: Paths) -> Any:
        """For each row, the time beyond which the fit says nothing."""
        return np.inf

    def _refit(self, sample: Sample) -> "FittedModel":
        """The same model on other outcomes."""
        raise NotImplementedError

    def _row_residuals(self, kind: str) -> tuple[Array, Any, Array]:
        """Values, column names (None for a Series) and the rows that they belong to."""
        values = self._expected() if kind == "cox_snell" else self._observed() - self._expected()
        return values, None, np.arange(len(values))

    def _times(self, times: Any, name: str = "times") -> Array:
        return number_list(name, times, self._sample.response.time_unit)

    def _given_each(self, given: Any, count: int) -> Array:
        """The time known to have been survived in each of ``count`` predictions; -inf if none."""
        if given is None:
            return np.full(count, -np.inf)
        values = self._times(given, "given")
        if len(values) not in (1, count) or not np.isfinite(values).all():
            raise DataError(f"given must be one finite time, or {count}: one for each prediction.")
        return np.broadcast_to(values, count)

    def _given(self, given: Any, rows: NewRows) -> Array:
        return self._given_each(given, len(rows.complete))[rows.complete]

    def _given_paths(self, given: Any, paths: Paths) -> Array:
        return self._given_each(given, len(paths.labels))[paths.curve]

    def _new_rows(self, new: Any, **options: Any) -> NewRows:
        """Code new data; None stands for the rows used in the fit."""
        return self._sample.predictors.apply(self._sample.table if new is None else new, **options)


def time_frame(rows: NewRows, values: Array, times: Array) -> pd.DataFrame:
    return pd.DataFrame(rows.restore(values), rows.index, pd.Index(times, name="time"), copy=False)


def deviance_residuals(observed: Array, expected: Array) -> Array:
    """Signed square roots of the Poisson deviance."""
    deviance = 2 * special.kl_div(observed, np.maximum(expected, 0.0))
    return np.sign(observed - expected) * np.sqrt(np.maximum(deviance, 0.0))
