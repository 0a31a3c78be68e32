"""The joint error of the jumps of curves, which areas, bands and smoothing need."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from survproc.engine.arrays import Array, scatter


class Errors(Protocol):
    """How the jumps of the curves err together; for survival, the jumps of its negative log."""

    def loadings(self, coefficients: Array) -> sparse.csr_array:
        """``L`` such that ``L L'`` is the covariance of each curve's Σ coefficient × jump."""

    def paths(self, curve: int, points: Array) -> Array:
        """``P`` such that ``P'P`` is the covariance of one curve's values at these of its points."""


@dataclass(frozen=True)
class IndependentJumps:
    """Jumps with uncorrelated errors, as martingale theory gives for independent subjects."""

    curve: Array
    n_curves: int
    variance: Array

    def loadings(self, coefficients: Array) -> sparse.csr_array:
        total = scatter(self.curve, self.n_curves, coefficients**2, self.variance)
        return sparse.diags_array(np.sqrt(total)).tocsr()

    def paths(self, curve: int, points: Array) -> Array:
        return brownian_paths(np.cumsum(self.variance * (self.curve == curve))[points])


def brownian_paths(variances: Array) -> Array:
    """`Errors.paths` for a process with independent increments and these variances."""
    steps = np.sqrt(np.maximum(np.diff(variances, prepend=0.0), 0.0))
    return np.triu(np.tile(steps[:, None], len(steps)))


def row_norms(matrix: sparse.csr_array) -> Array:
    return np.sqrt(matrix.multiply(matrix).sum(axis=1))
