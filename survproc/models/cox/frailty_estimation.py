"""Fit the coefficients, the frailties and their variance together."""

from dataclasses import dataclass, replace

import numpy as np

from survproc.data.special_terms import Frailty
from survproc.engine.arrays import Array, gram
from survproc.engine.newton import Maximum
from survproc.models.cox.extended_estimation import PenalisedSearch, Problem, Solved
from survproc.models.cox.frailty_diagonal import FEW_FOR_R, DiagonalInformation
from survproc.models.cox.frailty_laws import LAWS
from survproc.models.cox.frailty_likelihood import FrailtyLikelihood, FrailtyPoint
from survproc.models.cox.frailty_variance import NO_VARIANCE, VarianceSearch, first_guess
from survproc.models.cox.varying import VaryingLikelihood


@dataclass(frozen=True, kw_only=True)
class FrailtySolved(Solved):
    """``information`` is for β, with the frailties maximised out. They follow it by ``response``."""

    point: FrailtyPoint
    response: Array

    @property
    def data_information(self) -> Array:
        return self.information - gram(self.response, self.point.prior)


class FrailtySearch:
    """Fits under one penalty after another. ``group`` holds each row's code."""

    def __init__(self, problem: Problem, frailty: Frailty, group: Array) -> None:
        self.problem = problem
        self.frailty = frailty
        self.group = group
        self._without = PenalisedSearch(problem)
        self._latest: FrailtyPoint | None = None
        steady = not isinstance(problem.cox.likelihood, VaryingLikelihood)
        self._diagonal = frailty.sparse and steady and len(frailty.levels) > FEW_FOR_R

    def _information(self, point: FrailtyPoint) -> FrailtyPoint | DiagonalInformation:
        """R's approximation where it does no harm, and otherwise the whole."""
        if self._diagonal and (diagonal := DiagonalInformation(point)).is_harmless:
            return diagonal
        return point

    def _start(self, likelihood: FrailtyLikelihood) -> tuple[Array, float]:
        """β and w end to end, and a guess at θ."""
        latest = self._latest
        if latest is not None and latest.theta > NO_VARIANCE:
            return np.append(latest.beta, latest.w), latest.theta
        plain = self._without.solve(likelihood.penalty).maximum
        params = np.append(plain.params * ~plain.moving, np.zeros(likelihood.count))
        return params, first_guess(likelihood.at(NO_VARIANCE, params))

    def _variance(self, search: VarianceSearch, guess: float) -> float:
        if self.frailty.variance is not None:
            return self.frailty.variance
        if not self._diagonal or self.frailty.dist == "gamma":
            return search.estimate(guess, lambda point: point)
        theta = search.estimate(guess, lambda point: self._information(point).groups)
        # The search may have ended at the very θ where the approximation is given up.
        self._diagonal = DiagonalInformation(search.point(1.001 * theta or NO_VARIANCE)).is_harmless
        return theta if self._diagonal else self._variance(search, theta)

    def solve(self, penalty: Array) -> FrailtySolved:
        count = len(self.frailty.levels)
        law = LAWS[self.frailty.dist]
        likelihood = FrailtyLikelihood(self.problem.cox.likelihood, self.group, count, law, penalty)
        start, guess = self._start(likelihood)
        search = VarianceSearch(likelihood, start, self.problem.specification.max_iter)
        theta = max(self._variance(search, guess), NO_VARIANCE)
        found = search.fit(theta, 1e-8)
        self._latest = point = likelihood.at(theta, found.params)
        return _solved(found, point, self._information(point))


def _solved(
    found: Maximum, point: FrailtyPoint, known: FrailtyPoint | DiagonalInformation
) -> FrailtySolved:
    # I_ββ − I_βw H_ww⁻¹ I_wβ
    information = point.information - point.cross.T @ known.response
    information = (information + information.T) / 2
    moving = found.moving[: len(point.beta)]
    maximum = replace(found, params=point.beta, information=information, moving=moving)
    # Each frailty counts for one, less the share of its precision that comes from its law.
    df = max((1 - point.prior * known.groups.variances(point.prior)).sum(), 0.0)
    return FrailtySolved(
        maximum,
        point.moments.steps.loglik,
        information - point.problem.penalty,
        df if point.theta > NO_VARIANCE else 0.0,
        point=point,
        response=known.response,
    )
