"""Turnbull's nonparametric estimate from interval-censored data.

Mass can lie only where a lower end is directly followed by an upper end. Steps of EM alternate with
steps of the iterative convex minorant algorithm (Wellner and Zhan, 1997) until the gradient meets
the conditions for a maximum: equal to the total weight where there is mass, and no more elsewhere.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, sparse

from survproc.data.sample import Sample
from survproc.engine.arrays import Array, ratio, running_count, scatter
from survproc.engine.linalg import matrix_root, positive_inverse
from survproc.engine.sandwich import sandwich
from survproc.engine.segments import Segments
from survproc.errors import DataError
from survproc.models.nonparametric.counts import curve_groups
from survproc.results.curve_set import CurveSet
from survproc.results.jumps import Errors
from survproc.results.notes import report
from survproc.storage.state import Fields, State

_TOLERANCE = 1e-10
_MAX_ITER = 20_000
_MAX_WITH_ERRORS = 2000


def innermost(lower: Array, upper: Array) -> tuple[Array, Array, Array, Array]:
    """The ends of the intervals that can hold mass, and each row's range of them."""
    # At one time: an exact event opens, then everything closes, then open lower ends open.
    ends = np.concatenate([lower, upper])
    kinds = np.concatenate([np.where(lower == upper, 0, 2), np.ones(len(upper), dtype=int)])
    order = np.lexsort((kinds, ends))
    closes = np.append(False, (kinds[order][1:] == 1) & (kinds[order][:-1] != 1))
    passed = np.empty(len(ends), dtype=np.intp)
    passed[order] = np.cumsum(closes)
    at = np.flatnonzero(closes)
    return ends[order][at - 1], ends[order][at], passed[: len(lower)], passed[len(lower) :]


def maximise_masses(first: Array, last: Array, weights: Array, size: int) -> tuple[Array, float]:
    """The masses, and by how much they still miss the conditions for a maximum."""
    from scipy.optimize import isotonic_regression

    weights, cdf, gap = weights / weights.sum(), np.linspace(0, 1, size + 1), 0.0

    def at_ends(values: Array, sign: float) -> Array:
        return scatter(last, size + 1, values) + sign * scatter(first, size + 1, values)

    for _ in range(_MAX_ITER if size > 1 else 0):
        gradient = -np.cumsum(at_ends(weights / (cdf[last] - cdf[first]), -1))[:-1]
        gap = gradient.max() - 1
        if gap < _TOLERANCE:
            break
        cdf = running_count(np.diff(cdf) * np.maximum(gradient, 0.0))
        cdf /= cdf[-1]
        chance = cdf[last] - cdf[first]
        slope, curvature = (
            at_ends(weights / chance, -1)[1:-1],
            at_ends(weights / chance**2, 1)[1:-1],
        )
        target = isotonic_regression(cdf[1:-1] + slope / curvature, weights=curvature).x
        step = np.pad(np.clip(target, 0, 1) - cdf[1:-1], 1)
        for _ in range(20):
            change = (step[last] - step[first]) / chance
            if change.min() > -1 + 1e-9 and weights @ np.log1p(change) >= 0:
                cdf = np.maximum.accumulate(cdf + step)
                break
            step /= 2
    return np.diff(cdf), gap


def _covariance(
    first: Array, last: Array, weights: Array, mass: Array, sample_units: Array | None
) -> Array:
    """Of the distribution function after each mass, from the information on that support."""
    size, cdf = len(mass), running_count(mass)
    rows, chance = np.arange(len(first)), cdf[last] - cdf[first]
    scores = sparse.csr_array(
        (np.append(1 / chance, -1 / chance), (np.tile(rows, 2), np.append(last, first))),
        shape=(len(rows), size + 1),
    )[:, 1:-1]
    weighted = sparse.diags_array(weights) @ scores
    cov = positive_inverse((scores.T @ weighted).toarray())
    if sample_units is not None:
        totals = sparse.csr_array((np.ones(len(rows)), (sample_units, rows))) @ weighted
        cov = sandwich(cov, (totals.T @ totals).toarray())
    return np.pad(cov, (0, 1))


@dataclass(frozen=True)
class CorrelatedJumps(Errors):
    """``root @ root.T`` is the covariance of −log survival at the points."""

    kind = "correlated jumps"

    points: Segments
    root: Array

    def loadings(self, coefficients: Array) -> sparse.csr_array:
        steps = self.root - self.points.previous(self.root, 0.0)
        return sparse.csr_array(scatter(self.points.owner, len(self.points), coefficients, steps))

    def paths(self, curve: int, points: Array) -> Array:
        return self.root[points].T

    def state(self, *, rows: bool) -> State:
        return {"points": self.points.offsets, "root": self.root}

    @classmethod
    def from_state(cls, fields: Fields) -> Self:
        root = fields.floats("root", None, None)
        return cls(fields.segments("points", len(root)), root)


def turnbull_curves(sample: Sample, conf_type: str, alpha: float, robust: bool = False) -> CurveSet:
    sample.refuse_offset("Turnbull's estimate")
    if sample.response.start is not None and sample.response.start.any():
        raise DataError(
            "Turnbull's estimate takes no delayed entry. Use sp.kaplan_meier or sp.aft."
        )
    groups, (lower, upper) = curve_groups(sample), sample.event_bounds(log_time=False)
    labels = ["all"] if groups is None else groups.labels
    parts: list[tuple[Array, Array, Array]] = []
    covariances, ends, loglik, worst = [], [], 0.0, 0.0
    for curve in range(len(labels)):
        rows = np.arange(len(sample)) if groups is None else np.flatnonzero(groups.codes == curve)
        since, until, first, last = innermost(lower[rows], upper[rows])
        mass, gap = maximise_masses(first, last, sample.weights[rows], len(until))
        held = mass > 1e-9 / len(rows)
        mass, first, last = (
            mass[held] / mass[held].sum(),
            running_count(held)[first],
            running_count(held)[last],
        )
        cdf, shown = running_count(mass), np.isfinite(until[held])
        loglik, worst = (
            loglik + sample.weights[rows] @ np.log(cdf[last] - cdf[first]),
            max(worst, gap),
        )
        parts.append((since[held][shown], until[held][shown], np.append(1 - cdf[1:-1], 0.0)[shown]))
        ends.append(max(lower[rows].max(), until[held][shown].max(initial=0.0)))
        if len(mass) <= _MAX_WITH_ERRORS:
            units = sample.unit_codes[rows] if robust else None
            covariances.append(
                _covariance(first, last, sample.weights[rows], mass, units)[np.ix_(shown, shown)]
            )

    since, time, survival = (np.concatenate(column) for column in zip(*parts, strict=True))
    points, errors, se = (
        Segments(running_count(np.array([len(part[0]) for part in parts]))),
        None,
        np.full(len(time), np.nan),
    )
    facts = [*sample.facts(robust), f"Log-likelihood {loglik:.6f}"]
    if len(covariances) == len(parts):
        root = linalg.block_diag(*map(matrix_root, covariances))
        se = np.where(survival > 0, np.linalg.norm(root, axis=1), np.nan)
        errors = CorrelatedJumps(points, ratio(root, survival[:, None]))
    else:
        facts.append(f"No standard errors: a curve has more than {_MAX_WITH_ERRORS:,} steps")
    facts += report(
        f"Turnbull's iteration stopped {worst:.1g} short of a maximum." if worst > 1e-6 else None
    )
    return CurveSet(
        alpha=alpha,
        conf_type=conf_type,
        title="Turnbull estimate",
        quantity="Survival probability",
        shape="survival",
        labels=labels,
        points=points,
        time=time,
        estimate=survival,
        se=se,
        end=np.array(ends),
        errors=errors,
        facts=tuple(facts),
        time_unit=sample.response.time_unit,
        counts={"since": np.maximum(since, 0.0)},
    )
