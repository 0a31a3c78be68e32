"""The likelihood of Royston and Parmar's model, in which z is linear in the parameters θ.

A row's terms are those of an accelerated model: the log probability g of the law at one or two
values of z, with slopes g_a and curvatures g_ab. An exact event also has log(dz/dt). So with
z_a = D_a θ + offset at each end, and dz/du = E θ,

    ∂ℓ/∂θ = Σ g_a D_a + E / (E θ)        ∂²ℓ/∂θ∂θ' = Σ g_ab D_a D_b' − E E' / (E θ)²

Without delayed entry it is concave, and it falls to −∞ as the hazard at any event falls to zero.
In tests/models/royston_parmar/ it is written literally.
"""

from dataclasses import dataclass

import numpy as np

from survproc.data.sample import Sample
from survproc.engine.arrays import Array, gram
from survproc.engine.newton import Derivatives
from survproc.models.aft.laws import Law
from survproc.models.aft.likelihood import LawDerivatives, law_derivatives
from survproc.models.aft.outcomes import Outcome, outcomes_of
from survproc.models.royston_parmar.design import SplineDesign


@dataclass(frozen=True)
class Terms:
    """One kind of term. ``ends`` has a matrix D for each end, and ``slope`` is E for a density."""

    outcome: Outcome
    # The case weights times the sign, which is −1 for a delayed entry.
    weights: Array
    offset: Array
    ends: list[Array]
    slope: Array | None

    def at(self, law: Law, theta: Array) -> LawDerivatives:
        z = [end @ theta + self.offset for end in self.ends]
        return law_derivatives(law, self.outcome.kind, z)


@dataclass(frozen=True)
class Likelihood:
    law: Law
    terms: list[Terms]
    n_rows: int

    @classmethod
    def of(cls, sample: Sample, design: SplineDesign, law: Law) -> "Likelihood":
        """In the user's parameters."""
        rows = sample.as_new_rows()
        terms = []
        for outcome in outcomes_of(sample, log_time=True):
            which = outcome.rows
            u = [np.log(times) for times in outcome.times]
            ends = [design.matrix(rows, which, end) for end in u]
            slope = design.matrix(rows, which, u[0], 1) if outcome.kind == "density" else None
            weights = outcome.sign * sample.weights[which]
            terms.append(Terms(outcome, weights, sample.offset[which], ends, slope))
        return cls(law, terms, len(sample))

    def __call__(self, theta: Array) -> Derivatives:
        loglik = 0.0
        score = np.zeros(len(theta))
        information = np.zeros((len(theta), len(theta)))
        for terms in self.terms:
            weights = terms.weights
            g = terms.at(self.law, theta)
            loglik += float(weights @ g.value)
            for a, end in enumerate(terms.ends):
                score += (weights * g.slopes[a]) @ end
                for b, other in enumerate(terms.ends):
                    information -= gram(end, weights * g.curvatures[a][b], other)
            if terms.slope is not None:
                rise = terms.slope @ theta
                log_rate = np.log(rise / terms.outcome.times[0])  # dz/dt = (dz/du) / t
                loglik += float(weights @ (log_rate + terms.outcome.log_width))
                score += (weights / rise) @ terms.slope
                information += gram(terms.slope, weights / rise**2)
        return Derivatives(loglik, score, information)

    def largest_recovery(self, theta: Array) -> float:
        """The most that log S rises between a row's entry and the first time of its own term."""
        entries = [terms for terms in self.terms if terms.outcome.sign < 0]
        if not entries:
            return 0.0
        change = np.zeros(self.n_rows)
        with np.errstate(all="ignore"):
            for terms in self.terms:
                z = terms.ends[0] @ theta + terms.offset
                change[terms.outcome.rows] += terms.outcome.sign * self.law.logsf(z)
        return float(change.max())

    def row_scores(self, theta: Array) -> Array:
        """Each row's ∂ℓ/∂θ, before weighting."""
        scores = np.zeros((self.n_rows, len(theta)))
        with np.errstate(all="ignore"):
            for terms in self.terms:
                outcome = terms.outcome
                for slope, end in zip(terms.at(self.law, theta).slopes, terms.ends, strict=True):
                    scores[outcome.rows] += outcome.sign * slope[:, None] * end
                if terms.slope is not None:
                    scores[outcome.rows] += terms.slope / (terms.slope @ theta)[:, None]
        return scores
