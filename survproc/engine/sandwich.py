"""The robust covariance of estimates that solve an estimating equation.

References
----------
Huber, P. J. (1967). The behavior of maximum likelihood estimates under nonstandard conditions.
Proceedings of the Fifth Berkeley Symposium on Mathematical Statistics and Probability 1, 221–233.
"""

from survproc.engine.arrays import Array


def meat(unit_scores: Array) -> Array:
    """B = Σ U Uᵀ, where each row is the score U of one independent unit.

    It adds up over any partition that keeps the units whole.
    """
    return unit_scores.T @ unit_scores


def sandwich(bread: Array, filling: Array) -> Array:
    """V = A⁻¹ B A⁻ᵀ, where ``bread`` is A⁻¹, the inverse slope of the score, and B the `meat`."""
    return bread @ filling @ bread.T
