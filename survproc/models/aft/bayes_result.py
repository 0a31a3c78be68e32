"""The result of `bayes_aft`: summaries of the posterior."""

from functools import cached_property

import numpy as np
import pandas as pd

from survproc.data.tables import ColumnLike, TableLike, Times
from survproc.engine.arrays import Array, blocks
from survproc.models.aft.bayes import mixing_figures
from survproc.models.aft.bayes_model import BayesModel
from survproc.models.aft.distribution_fit import DistributionFit
from survproc.models.aft.piecewise import PiecewiseFamily
from survproc.results.base import result
from survproc.results.curves import Curves, as_curves
from survproc.results.intervals import percent
from survproc.results.summary import Summary


@result
class BayesAFTFit(DistributionFit, presents=BayesModel):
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

    _model: BayesModel

    @property
    def _chains(self) -> Array:
        return self._model.sampled.chains

    @property
    def posterior(self) -> dict[str, Array]:
        estimates = self._estimates
        return {
            estimates.names[j]: self._chains[..., j].copy()
            for j in np.flatnonzero(estimates.estimable)
        }

    @cached_property
    def _convergence(self) -> Array:
        return mixing_figures(self._chains, self._estimates.estimable)

    @property
    def rhat(self) -> pd.Series:
        return self._by_term(self._convergence[0], "rhat")

    @property
    def ess(self) -> pd.Series:
        return self._by_term(self._convergence[1], "ess")

    def to_frame(self, *, alpha: float | None = None) -> pd.DataFrame:
        """As for other fits, with credible limits, and columns median, rhat and ess."""
        alpha = self.alpha if alpha is None else alpha
        table = super().to_frame(alpha=alpha)
        flat = self._chains.reshape(-1, len(table))
        rarer = np.minimum((flat > 0).sum(axis=0), (flat < 0).sum(axis=0))
        table["pvalue"] = self._by_term(np.minimum(2 * (rarer + 1) / (len(flat) + 1), 1.0), "")
        for name, level in ("lower", alpha / 2), ("upper", 1 - alpha / 2), ("median", 0.5):
            table[name] = self._by_term(np.quantile(flat, level, axis=0), name)
        return table.assign(rhat=self.rhat, ess=self.ess)

    def _linear_predictor(
        self, new: TableLike, se: bool = False, time: float | None = None
    ) -> pd.Series | pd.DataFrame:
        """The posterior mean, and with ``se`` its sd and credible limits."""
        table = super()._linear_predictor(new, se, time)
        if not se:
            return table
        rows = self._new_rows(new, linear_only=True)
        draws = self._chains.reshape(-1, self._chains.shape[-1])[:, : rows.x.shape[1]]
        limits = np.empty((len(rows.x), 2))
        for part in blocks(len(rows.x), len(draws), 1 << 20):
            by_draw = draws @ rows.x[part].T + rows.offset[part]
            limits[part] = np.quantile(by_draw, [self.alpha / 2, 1 - self.alpha / 2], axis=0).T
        lower, upper = rows.restore(limits).T
        return table.assign(lower=lower, upper=upper)

    def predict_curves(
        self, new: TableLike, id: ColumnLike = None, *, given: Times | None = None
    ) -> Curves:
        """Posterior median survival with credible intervals; see `CoxFit.predict_curves`."""
        paths, survived = self._new_paths(new, id, given)
        return as_curves(self._model.predict_curves(paths, survived, "credible"))

    def summary(self) -> Summary:
        level = percent(self.alpha)
        chains, draws, _ = self._chains.shape
        table = self.to_frame()[
            ["estimate", "se", "median", "lower", "upper", "rhat", "ess"]
        ].round({"ess": 0})
        table.columns = ["mean", "sd", "median", f"lower {level}", f"upper {level}", "rhat", "ess"]
        notes = [
            f"{chains} chains of {draws} draws",
            f"Priors: {'; '.join(self._model.sampled.priors)}",
        ]
        family = self._model.family
        if isinstance(family, PiecewiseFamily):
            knots = ", ".join(f"{knot:.4g}" for knot in family.knots)
            notes.append(f"log_hazard is that of the mean covariates at, or from, times {knots}")
        return Summary(self._model.title, self._facts(), [table], [*notes, *self._estimates.notes])
