"""Fit the coefficients, the frailties and their variance together."""

from dataclasses import dataclass, replace

import numpy as np

from survproc.data.special_terms import Frailty
from survproc.engine.arrays import Array, gram
from survproc.engine.newton import Maximum
from survproc.models.cox.extended_estimation import PenalisedSearch, Problem, Solved
from survproc.models.cox.frailty_laws import LAWS
from survproc.models.cox.frailty_likelihood import FrailtyLikelihood, FrailtyPoint
from survproc.models.cox.frailty_variance import NO_VARIANCE, VarianceSearch, first_guess


@dataclass(frozen=True, kw_only=True)
class FrailtySolved(Solved):
    """``information`` is for β, with the frailties maximised out."""

    point: FrailtyPoint

    @property
    def data_information(self) -> Array:
        return self.information - gram(self.point.response, self.point.prior)


class FrailtySearch:
    """Fits under one penalty after another. ``group`` holds each row's code."""

    def __init__(self, problem: Problem, frailty: Frailty, group: Array) -> None:
        self.problem = problem
        self.frailty = frailty
        self.group = group
        self._without = PenalisedSearch(problem)
        self._latest: FrailtyPoint | None = None

    def solve(self, penalty: Array) -> FrailtySolved:
        frailty = self.frailty
        count = len(frailty.levels)
        likelihood = FrailtyLikelihood(
            self.problem.cox.likelihood, self.group, count, LAWS[frailty.dist], penalty
        )
        latest = self._latest
        if latest is None or latest.theta == NO_VARIANCE:
            plain = self._without.solve(penalty).maximum
            latest = likelihood.at(
                NO_VARIANCE, np.append(plain.params * ~plain.moving, np.zeros(count))
            )
        start = np.append(latest.beta, latest.w)
        search = VarianceSearch(likelihood, start, self.problem.specification.max_iter)
        theta = frailty.variance
        if theta is None:
            theta = search.estimate(
                first_guess(latest) if latest.theta == NO_VARIANCE else latest.theta
            )
        if theta <= NO_VARIANCE:
            search = VarianceSearch(
                likelihood, start * (np.arange(len(start)) < len(penalty)), search.max_iter
            )
        found = search.fit(theta, 1e-7)
        self._latest = point = likelihood.at(max(theta, NO_VARIANCE), found.params)
        return _solved(found, point)


def _solved(found: Maximum, point: FrailtyPoint) -> FrailtySolved:
    width = len(point.beta)
    # I_ββ − I_βw H_ww⁻¹ I_wβ
    information = point.information - point.cross.T @ point.response
    information = (information + information.T) / 2
    maximum = replace(
        found, params=point.beta, information=information, moving=found.moving[:width]
    )
    # Each frailty counts for one, less the share of its precision that comes from its law.
    df = max((1 - point.prior * point.variances(point.prior)).sum(), 0.0)
    return FrailtySolved(
        maximum,
        point.moments.steps.loglik,
        information - point.problem.penalty,
        df if point.theta > NO_VARIANCE else 0.0,
        point=point,
    )
