"""Fit a Cox model that has ``tt``, a penalty or a frailty, alone or together."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from survproc.data.sample import Sample
from survproc.engine.arrays import Array
from survproc.engine.linalg import independent_columns, scale_columns
from survproc.engine.newton import Derivatives, Maximum, climb
from survproc.errors import DataError
from survproc.models.cox.estimation import (
    CoxObjective,
    Scaling,
    at_zero,
    given_start,
    search,
    search_from,
    standardised_likelihood,
)
from survproc.models.cox.firth import firth_derivatives
from survproc.models.cox.likelihood import PartialLikelihood
from survproc.models.cox.penalties import PenaltySet, penalised
from survproc.models.cox.specification import CoxSpecification
from survproc.models.cox.time_factors import (
    SlotFactors,
    TimeFactors,
    all_columns,
    coefficient_terms,
)
from survproc.models.cox.varying import VaryingLikelihood
from survproc.results.estimates import Estimates, mean_weight
from survproc.results.notes import marked_names


def extended_likelihood(sample: Sample, ties: str) -> tuple[PartialLikelihood, Scaling]:
    """The likelihood of all the columns, those of ``tt`` included, on the standard scale."""
    predictors = sample.predictors
    x = all_columns(predictors, sample.as_new_rows())
    model, scaling = standardised_likelihood(sample, ties, x)
    scales = scaling.scales.copy()

    # A spline's columns share a scale, as some of them hardly vary in the data.
    splines = [penalty.source for penalty in predictors.special.penalties if penalty.is_spline]
    for term in predictors.design.terms:
        if term.name in splines:
            scales[term.columns] = np.median(scales[term.columns]).clip(0.05, 0.5)

    if predictors.special.time_effects:
        clock = SlotFactors.of(TimeFactors.of(predictors), model.risk.times)
        size = np.sqrt(np.square(clock.values).mean(axis=0))[clock.factors.of_column]
        scales *= np.where(size > 0, size, 1.0)
        model = VaryingLikelihood(
            model.risk, model.x, model.weights, model.offset, model.slots, clock
        )
    scale_columns(model.x, scaling.scales / scales)
    return model, replace(scaling, scales=scales)


@dataclass(frozen=True)
class Solved:
    """A maximum of the penalised likelihood. ``loglik`` and ``information`` are without P."""

    maximum: Maximum
    loglik: float
    information: Array
    further_df: float = 0.0

    @property
    def data_information(self) -> Array:
        return self.information


@dataclass(frozen=True)
class Problem:
    """What is to be maximised, in the estimable columns. ``null`` holds the derivatives at zero."""

    cox: CoxObjective
    scaling: Scaling
    penalties: PenaltySet
    null: Derivatives
    specification: CoxSpecification

    @classmethod
    def of(cls, sample: Sample, specification: CoxSpecification) -> "Problem":
        _refuse_unsupported(sample, specification)
        model, scaling = extended_likelihood(sample, specification.ties)
        terms, _ = coefficient_terms(sample.predictors)
        asked = sample.predictors.special.penalties
        cox = CoxObjective(model)
        null, estimable = at_zero(cox.objective, len(scaling.scales), sample.event_weight)
        if asked and not estimable.all():
            # A penalty can settle what the data leave open.
            every = PenaltySet.of(asked, terms, scaling)
            is_active = np.array([penalty.strength != 0 for penalty in asked])
            penalty = every.total(every.usual_strengths(null.information) * is_active)
            usual = np.maximum(np.diag(null.information + penalty), sample.event_weight)
            estimable = independent_columns(null.information + penalty, usual)
        if not estimable.all():
            cox = CoxObjective(model.with_columns(estimable))
            scaling = replace(scaling, estimable=estimable)
        penalties = PenaltySet.of(asked, terms, scaling)
        return cls(cox, scaling, penalties, null.restricted(estimable), specification)

    @property
    def at_start(self) -> Solved:
        zero = np.zeros(len(self.null.score))
        maximum = Maximum(zero, self.null.loglik, self.null.information, 0, zero > 0)
        return Solved(maximum, self.null.loglik, self.null.information)


def _refuse_unsupported(sample: Sample, specification: CoxSpecification) -> None:
    special = sample.predictors.special
    if specification.ties == "exact":
        raise DataError(
            'ties="exact" is for plain terms, without tt(), a penalty or a frailty. Use '
            'ties="efron", which is the same where no events are tied.'
        )
    if specification.firth and (special.penalties or special.frailty):
        raise DataError(
            "firth=True does not combine with ridge(), pspline() or frailty(). To keep a "
            "coefficient finite beside them, put its variable in ridge(x, theta=1)."
        )
    if specification.is_given and (specification.firth or special.penalties or special.frailty):
        raise DataError(
            "With max_iter=0 nothing is estimated, so firth=True, ridge(), pspline() and frailty() "
            "have no meaning. Use plain terms."
        )


class PenalisedSearch:
    """Fits under one penalty after another, each starting where the last ended."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._latest = np.zeros(len(problem.null.score)), problem.null
        self._start: Array | None = None

    def _plain(self, beta: Array) -> Derivatives:
        # A search ends a hair from its last evaluation, which the next one may then use again.
        known, derivatives = self._latest
        if not np.array_equal(beta, known):
            derivatives = self.problem.cox.objective(beta)
            self._latest = beta, derivatives
        return derivatives

    def solve(self, penalty: Array) -> Solved:
        problem = self.problem
        model = problem.cox.likelihood
        max_iter = problem.specification.max_iter

        def objective(beta: Array) -> Derivatives:
            return penalised(self._plain(beta), penalty, beta)

        if self._start is None and problem.specification.has_start:
            start = given_start(problem.specification, problem.scaling)
            maximum = search_from(start, objective, model, max_iter)
        else:
            start = np.zeros(len(penalty)) if self._start is None else self._start
            maximum = search(objective, model, start, max_iter)
        self._start = self._latest[0] * maximum.converged
        plain = self._latest[1] if maximum.converged else self._plain(maximum.params)
        return Solved(maximum, plain.loglik, plain.information)


def firth_solution(problem: Problem) -> Solved:
    model = problem.cox.likelihood
    maximum = climb(
        partial(firth_derivatives, model),
        given_start(problem.specification, problem.scaling),
        size=float(model.slots.events.sum()),
        max_iter=problem.specification.max_iter,
    )
    return Solved(maximum, model(maximum.params).loglik, maximum.information)


def penalty_notes(
    sample: Sample, specification: CoxSpecification, estimates: Estimates
) -> list[str]:
    """Where weights or a sandwich do not go well with a penalty."""
    notes = []
    mean = mean_weight(sample)
    has_prior = specification.firth or sample.predictors.special.frailty
    if has_prior and not sample.whole_weights and not 2 / 3 < mean < 1.5:
        notes.append(
            f"The weights have the mean {mean:.3g}, and count against the penalty as that many rows "
            "each would. Divide sampling weights by their mean."
        )
    collapsed = np.diag(estimates.cov) < 0.25 * mean * np.diag(estimates.inverse_information)
    if specification.firth and specification.robust and collapsed.any():
        notes.append(
            f"{marked_names(estimates.names, collapsed)}: the sandwich is far below the model's own "
            "variance, as happens under separation, so the interval is too narrow. Pass robust=False."
        )
    return notes
