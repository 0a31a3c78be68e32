"""The result of `bayes_aft`: summaries and predictions from posterior draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from survproc.data.paths import read_paths
from survproc.engine.arrays import Array, blocks
from survproc.engine.chains import effective_size, r_hat
from survproc.errors import DataError
from survproc.models.aft.clock import Clock
from survproc.models.aft.distributional import DistributionFit, Prediction
from survproc.models.aft.laws import Family
from survproc.models.aft.paths import PathDesign, Stretches, quadrature, survival_curves
from survproc.models.aft.posterior import (
    law_of_draws,
)
from survproc.results.base import percent, result
from survproc.results.curves import Curves
from survproc.results.intensity import Intensity
from survproc.results.summary import Summary

_PREDICTION_DRAWS = 1000


def _over_draws(values: Array, alpha: float) -> tuple[Array, ...]:
    """The median, sd and equal-tailed limits along the last axis."""
    with np.errstate(all="ignore"):
        median, lower, upper = np.quantile(
            values, [0.5, alpha / 2, 1 - alpha / 2], axis=-1, method="nearest"
        )
        return median, values.std(axis=-1), lower, upper


@dataclass(frozen=True)
class PosteriorSurvival:
    family: Family
    course: PathDesign
    stretches: Stretches
    draws: Array
    alpha: float

    def _survival(self, times: Array) -> Array:
        hazard = self.course.hazard_function(self.draws, law_of_draws(self.family, self.draws))
        return np.exp(
            -np.maximum(
                self.stretches.total(lambda *at: np.minimum(hazard(*at), 1e100), times), 0.0
            )
        )

    def _by_blocks(self, times: Array) -> Any:
        width = len(self.stretches.curve) * self.draws.shape[1]
        return (
            (part, self._survival(times[:, part]))
            for part in blocks(times.shape[1], width, 1 << 21)
        )

    def values(self, times: Array) -> tuple[Array, ...]:
        parts = [_over_draws(survival, self.alpha) for _, survival in self._by_blocks(times)]
        return tuple(np.concatenate(parts, axis=2))

    def areas(self, horizon: float) -> tuple[Array, sparse.csr_array]:
        nodes, weights = quadrature(horizon)
        areas = sum(
            weights[part] @ s
            for part, s in self._by_blocks(np.tile(nodes, (len(self.stretches.broken), 1)))
        )
        mean = np.mean(areas, axis=1)
        return mean, sparse.csr_array((areas - mean[:, None]) / np.sqrt(self.draws.shape[1]))


@result
class BayesAFTFit(DistributionFit):
    """The result of `bayes_aft`. Predictions are posterior medians with credible intervals.

    Attributes
    ----------
    params, bse : Series
        Posterior means and standard deviations.
    pvalues : Series
        Twice the posterior probability of the less likely sign.
    rhat, ess : Series
        Rank-normalised split R-hat and bulk effective sample size.
    posterior : dict
        Draws of shape (chains, draws) by name, the form that ArviZ reads.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.bayes_aft("Surv(time, status) ~ sex", sp.datasets.load("lung"), progress=False)
    >>> fit.posterior["sex"].shape, round(float(fit.params["sex"]), 1)
    ((32, 500), 0.4)
    """

    _chains: Array
    _priors: tuple[str, ...]

    @property
    def posterior(self) -> dict[str, Array]:
        return {
            n: self._chains[..., j].copy() for j, n in enumerate(self._names) if self._estimable[j]
        }

    @cached_property
    def _convergence(self) -> Array:
        return mixing_figures(self._chains, self._estimable)

    @property
    def rhat(self) -> pd.Series:
        return self._by_term(self._convergence[0], "rhat")

    @property
    def ess(self) -> pd.Series:
        return self._by_term(self._convergence[1], "ess")

    @cached_property
    def _draws(self) -> Array:
        """An even selection of the draws, one per column."""
        by_step = self._chains.transpose(1, 0, 2).reshape(-1, len(self._names))
        return by_step[np.unique(np.linspace(0, len(by_step) - 1, _PREDICTION_DRAWS).astype(int))].T

    @property
    def _intensity(self) -> Intensity:
        def refuse() -> Array:
            raise DataError(
                "This test needs a point estimate: refit with sp.aft or sp.rank_aft. For a Bayesian "
                "fit, residual_process shows the posterior spread of the residuals."
            )

        return self._smooth_intensity(self._params, lambda params: params, refuse)

    def to_frame(self, *, alpha: float | None = None) -> pd.DataFrame:
        """As for other fits, with credible limits, and columns median, rhat and ess."""
        alpha = self.alpha if alpha is None else alpha
        table, flat = super().to_frame(alpha=alpha), self._chains.reshape(-1, len(self._names))
        rarer = np.minimum((flat > 0).sum(axis=0), (flat < 0).sum(axis=0))
        table["pvalue"] = self._by_term(np.minimum(2 * (rarer + 1) / (len(flat) + 1), 1.0), "")
        for name, level in ("lower", alpha / 2), ("upper", 1 - alpha / 2), ("median", 0.5):
            table[name] = self._by_term(np.quantile(flat, level, axis=0), name)
        return table.assign(rhat=self.rhat, ess=self.ess)

    def _summarise(
        self,
        course: PathDesign,
        function: Prediction,
        keys: Array,
        given: Array,
        intervals: bool,
        positive: bool,
    ) -> tuple[Array, ...]:
        law, found = law_of_draws(self._family, self._draws), np.empty((4, len(given), len(keys)))
        for part in blocks(len(given), len(keys) * self._draws.shape[1], 1 << 18):
            rows = course.take(part)
            with np.errstate(all="ignore"):
                lives = rows.lives(self._draws, law, np.arange(len(rows.x))[:, None], given[part])
                found[:, part] = _over_draws(
                    function(lives, keys[:, None], given[part, None]), self.alpha
                )
        return tuple(found[: 4 if intervals else 1])

    def predict_curves(self, new: Any, id: Any = None, *, given: Any = None) -> Curves:
        """Posterior median survival with credible intervals; see `CoxFit.predict_curves`."""
        paths = read_paths(self._sample, new, id)
        course, stretches = (
            self._course(paths.rows, Clock.of_paths(paths)),
            Stretches.of(paths, self._given_paths(given, paths)),
        )
        function = PosteriorSurvival(self._family, course, stretches, self._draws, self.alpha)
        return survival_curves(self, paths, function, "credible", "Posterior median survival")

    def summary(self) -> Summary:
        level, (chains, draws, _) = percent(self.alpha), self._chains.shape
        table = self.to_frame()[
            ["estimate", "se", "median", "lower", "upper", "rhat", "ess"]
        ].round({"ess": 0})
        table.columns = ["mean", "sd", "median", f"lower {level}", f"upper {level}", "rhat", "ess"]
        notes = [f"{chains} chains of {draws} draws", f"Priors: {'; '.join(self._priors)}"]
        if self.dist == "piecewise":
            knots = ", ".join(f"{knot:.4g}" for knot in self._family.knots)  # type: ignore[attr-defined]
            notes.append(f"log_hazard is that of the mean covariates at, or from, times {knots}")
        title = f"Bayesian accelerated failure time model, {self._family.title} baseline"
        return Summary(title, self._sample.facts(), [table], [*notes, *self._notes])


def mixing_figures(chains: Array, estimable: Array) -> Array:
    """A row of R-hats and one of effective sample sizes."""
    figures = np.full((2, len(estimable)), np.nan)
    for j in np.flatnonzero(estimable & (np.ptp(chains, axis=(0, 1)) > 0)):
        figures[:, j] = r_hat(chains[..., j]), effective_size(chains[..., j])
    return figures
