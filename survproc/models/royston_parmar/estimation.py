"""Put the spline likelihood on a well-conditioned scale, and maximise it.

The published basis is a set of truncated cubics, which are nearly collinear. The search is over the
spline's values at its knots instead, with every column centred and scaled.
"""

from dataclasses import dataclass, replace

import numpy as np

from survproc.data.sample import Sample
from survproc.engine.arrays import Array
from survproc.engine.linalg import Basis, positive_inverse
from survproc.engine.newton import Derivatives, Maximum, maximise
from survproc.errors import DataError, counted
from survproc.models.aft.laws import Law
from survproc.models.royston_parmar.basis import published_basis
from survproc.models.royston_parmar.design import SplineDesign
from survproc.models.royston_parmar.likelihood import Likelihood
from survproc.results.notes import convergence_note

# After a delayed entry, a negative hazard gives a row a chance above one, so that the likelihood may
# have no bound. The search keeps the log of every such chance below this.
_MOST_RECOVERY = 1.0


@dataclass(frozen=True)
class ScaledLikelihood:
    """The user's parameters are ``to_original @ θ``, and θ has one entry for each estimable one.

    ``stacked`` is D for every end of every term, one under another.
    """

    design: SplineDesign
    likelihood: Likelihood
    stacked: Array
    to_original: Array
    estimable: Array

    @property
    def offset(self) -> Array:
        """The offset in each row of ``stacked``."""
        return np.concatenate([terms.offset for terms in self.likelihood.terms for _ in terms.ends])

    @property
    def is_level(self) -> Array:
        """Marks the θ that are the constant of some stratum."""
        return _is_level(self.design)[self.estimable]

    @property
    def is_timed(self) -> Array:
        """Marks the θ of the ``tt`` terms."""
        position = np.flatnonzero(self.estimable)
        return (position >= self.design.beta.stop) & (position < self.design.gamma.start)

    @property
    def is_bend(self) -> Array:
        """Marks the other θ of the baselines."""
        return (np.flatnonzero(self.estimable) >= self.design.gamma.start) & ~self.is_level


def _is_level(design: SplineDesign) -> Array:
    marks = np.zeros(design.gamma.stop, dtype=bool)
    marks[design.gamma][:: len(design.knots)] = True
    return marks


def _from_knot_values(design: SplineDesign) -> Array:
    """Takes each spline's value at the first knot, and its rise from there to each other, to γ."""
    knots = np.log(design.knots)
    values = np.eye(len(knots))
    values[:, 0] = 1.0
    one_stratum = np.linalg.solve(published_basis(knots, knots), values)
    matrix = np.eye(design.gamma.stop)
    matrix[design.gamma, design.gamma] = np.kron(np.eye(design.n_strata), one_stratum)
    return matrix


def _require_baselines(sample: Sample, design: SplineDesign, estimable: Array) -> None:
    lacking = ~estimable[design.gamma].reshape(design.n_strata, -1).all(axis=1)
    if not lacking.any():
        return
    whose = "" if sample.strata is None else f" of {sample.strata.labels[int(lacking.argmax())]}"
    knots = ", ".join(f"{knot:.4g}" for knot in design.knots)
    raise DataError(
        f"The times{whose} are too few, or too close together, to fix a spline with knots at "
        f"{knots}. Use a lower df=, or move them with knots=."
    )


def set_up(sample: Sample, design: SplineDesign, law: Law) -> ScaledLikelihood:
    plain = Likelihood.of(sample, design, law)
    # The constants lead, so that the rest can be centred. The baselines come before the terms, so
    # that it is a term which gives way if the two are collinear.
    is_term = np.arange(design.gamma.stop) < design.gamma.start
    order = np.lexsort((is_term, ~_is_level(design)))
    to_published = _from_knot_values(design)[:, order]
    ends = [end for terms in plain.terms for end in terms.ends]
    weights = np.concatenate([np.abs(terms.weights) for terms in plain.terms for _ in terms.ends])
    basis = Basis.of(np.concatenate(ends) @ to_published, weights, design.n_strata)

    estimable = basis.estimable[np.argsort(order)]
    _require_baselines(sample, design, estimable)
    users_order = np.argsort(order[basis.estimable])
    stacked = basis.x.take(users_order, axis=1)
    to_original = to_published @ basis.to_original[:, users_order]

    scaled_ends = iter(np.split(stacked, np.cumsum([len(end) for end in ends])))
    scaled = [
        replace(
            terms,
            ends=[next(scaled_ends) for _ in terms.ends],
            slope=None if terms.slope is None else terms.slope @ to_original,
        )
        for terms in plain.terms
    ]
    return ScaledLikelihood(design, replace(plain, terms=scaled), stacked, to_original, estimable)


def _least_squares(x: Array, y: Array) -> Array:
    return positive_inverse(x.T @ x) @ (y @ x)


def _straight_start(scaled: ScaledLikelihood, failed_share: float) -> Array:
    """θ for a rising line in log time, at which every hazard is positive."""
    model = scaled.likelihood
    u = np.log(np.concatenate([times for terms in model.terms for times in terms.outcome.times]))
    u -= u.mean()
    # The unit keeps every z well short of where exp() overflows.
    unit = max(u.std(), np.abs(u).max() / 8)
    level = model.law.quantile(np.log1p(-np.array(failed_share / 2)))
    start = np.zeros(scaled.stacked.shape[1])
    baseline = scaled.is_level | scaled.is_bend
    start[baseline] = _least_squares(scaled.stacked[:, baseline], level + u / unit)

    # Whatever of the offset the constant terms can cancel, they do.
    if scaled.offset.any():
        constant = ~scaled.is_bend & ~scaled.is_timed
        start[constant] -= _least_squares(scaled.stacked[:, constant], scaled.offset)
    return start


def _step_fraction(theta: Array, step: Array) -> float:
    """Shorten a step beyond what the quadratic model can be trusted for."""
    allowed = max(3.0, np.abs(theta).max())
    return 1 / max(1.0, np.abs(step).max() / allowed)


def estimate(scaled: ScaledLikelihood, sample: Sample, max_iter: int) -> Maximum:
    tally = sample.tally
    likelihood = scaled.likelihood
    theta = _straight_start(scaled, tally.event_weight / tally.weight)

    def search(free: Array) -> Maximum:
        def objective(values: Array) -> Derivatives:
            trial = theta.copy()
            trial[free] = values
            found = likelihood(trial).restricted(free)
            is_absurd = likelihood.largest_recovery(trial) > _MOST_RECOVERY
            return found._replace(loglik=-np.inf) if is_absurd else found

        size = tally.event_weight
        return maximise(
            objective, theta[free], size=size, step_fraction=_step_fraction, max_iter=max_iter
        )

    # With delayed entry the maximum is a local one, which is surest to be found from constant effects.
    if sample.response.start is not None and scaled.is_timed.any():
        constant = search(~scaled.is_timed)
        if constant.converged:
            theta[~scaled.is_timed] = constant.params
    return search(np.ones(len(theta), dtype=bool))


def trouble(scaled: ScaledLikelihood, maximum: Maximum) -> str | None:
    """Say why a search did not settle. A value at a knot has no name among the parameters."""
    if maximum.converged:
        return None
    if scaled.likelihood.largest_recovery(maximum.params) > _MOST_RECOVERY / 2:
        remedy = "Take out tt() or use" if scaled.is_timed.any() else "Use"
        return (
            "No maximum was found: the likelihood keeps rising as the hazard of rows that enter late "
            f"goes below zero, so the estimates mean nothing. {remedy} a lower df=, or try another "
            "link=."
        )
    if not (maximum.moving & scaled.is_bend).any():
        return convergence_note(scaled.design.names, scaled.estimable, maximum)
    remedy = "use a lower df=, or simplify the formula"
    if maximum.out_of_iterations:
        remedy = f"raise max_iter, {remedy}"
    return (
        f"The spline did not settle in {counted(maximum.iterations, 'iteration')}, so the estimates "
        f"are not a maximum. The data may say too little about some stretch of time: {remedy}."
    )
