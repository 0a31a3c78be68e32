"""scikit-learn estimators, for pipelines, cross-validation and grid search.

``y`` has the columns (time, event) or (start, stop, event), or is a structured array with one
boolean and one numeric field. `predict` gives a risk score that rises with risk, `score` the
concordance, and ``result_`` holds the full fit.
"""

from typing import Any, Self, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from survproc.api.aft import aft
from survproc.api.regression import aalen, cox
from survproc.data.reading import DataOptions, read_sample
from survproc.data.tables import Table
from survproc.engine.arrays import Array
from survproc.engine.concordance import concordance
from survproc.errors import DataError
from survproc.results.contract import Model
from survproc.results.fit import fitted_model

__all__ = ["AFTEstimator", "AalenEstimator", "CoxEstimator"]


def _features(X: Any) -> pd.DataFrame:
    if hasattr(X, "columns") or isinstance(X, dict):
        frame = Table(X).to_pandas()
        return frame.rename(columns=lambda name: name if isinstance(name, str) else f"x{name}")
    values = X.toarray() if hasattr(X, "toarray") else np.asarray(X)
    if values.ndim != 2:
        raise DataError(
            f"X must have a row per subject and a column per feature, not shape {values.shape}."
        )
    return pd.DataFrame(values).add_prefix("x")


def _with_outcomes(frame: pd.DataFrame, y: Any) -> tuple[str, pd.DataFrame]:
    """The left side of a formula, and the frame with the columns that it names."""
    outcomes = (
        Table(y).to_pandas()
        if hasattr(y, "columns")
        else pd.DataFrame(np.asarray(y) if y is not None else [])
    )
    if outcomes.shape[1] not in (2, 3) or len(outcomes) != len(frame):
        raise DataError(
            "y needs the columns (time, event) or (start, stop, event), and a row for each of X."
        )
    columns = sorted(
        (column.to_numpy() for _, column in outcomes.items()), key=lambda c: c.dtype == bool
    )
    names = ["_start", "_time", "_event"][-len(columns) :]
    return f"Surv({', '.join(names)})", frame.assign(**dict(zip(names, columns, strict=True)))


class _Estimator(BaseEstimator):
    _model: Any
    _sign = 1.0
    formula: str | None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model; ``formula`` is a right side on the columns of X, by default all of them."""
        frame, options = _features(X), self.get_params()
        right = options.pop("formula") or " + ".join(
            n if n.isidentifier() else f"Q({n!r})" for n in frame
        )
        left, data = _with_outcomes(frame, y)
        self.result_ = type(self)._model(
            f"{left} ~ {right.strip(' ~')}", data, weights=sample_weight, **options
        )
        self.n_features_in_ = frame.shape[1]
        if hasattr(X, "columns"):
            self.feature_names_in_ = frame.columns.to_numpy(dtype=object)
        return self

    def predict(self, X: Any) -> Array:
        """A score for each row that rises with its risk."""
        check_is_fitted(self)
        return self._sign * self.result_.predict(_features(X)).to_numpy()

    def predict_survival(self, X: Any, times: Any) -> pd.DataFrame:
        """Survival probabilities: one row per row of X, one column per time."""
        check_is_fitted(self)
        return self.result_.predict_survival(_features(X), times)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance, within strata, among the complete rows."""
        frame, scores = _features(X), self.predict(X)
        strata = "".join(
            f" + strata({by.source})"
            for by in cast(Model, fitted_model(self.result_)).source.predictors.strata_by
        )
        left, data = _with_outcomes(frame.assign(_score=scores), y)
        sample = read_sample(
            f"{left} ~ _score{strata}", data, "covariates", DataOptions(weights=sample_weight)
        )
        return concordance(sample.risk, sample.x[:, 0], sample.weights)[0]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.allow_nan = True
        return tags


class CoxEstimator(_Estimator):
    """`survproc.cox` as an estimator.

    Examples
    --------
    >>> import survproc as sp
    >>> from survproc.sklearn import CoxEstimator
    >>> lung = sp.datasets.load("lung")
    >>> X, y = lung[["age", "sex"]], lung[["time", "status"]]
    >>> round(CoxEstimator().fit(X, y).score(X, y), 3)
    0.603
    """

    _model = cox

    def __init__(self, formula: str | None = None, *, ties: str = "efron") -> None:
        self.formula, self.ties = formula, ties


class AalenEstimator(_Estimator):
    """`survproc.aalen` as an estimator. Its risk is the cumulative hazard at the median event time."""

    _model = aalen

    def __init__(
        self, formula: str | None = None, *, method: str = "ols", constant: Any = None
    ) -> None:
        self.formula, self.method, self.constant = formula, method, constant


class AFTEstimator(_Estimator):
    """`survproc.aft` as an estimator. Its risk is minus the linear predictor."""

    _model, _sign = aft, -1.0

    def __init__(self, formula: str | None = None, *, dist: str = "weibull") -> None:
        self.formula, self.dist = formula, dist
