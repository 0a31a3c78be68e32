"""Telling a true zero from what rounding leaves of it.

A sum whose terms cancel comes out near 10⁻¹⁶ of their size, not as zero. That is harmless until it
is divided by another such sum, as an estimate is by its standard error. So where both can vanish,
each is compared with its *gross* size, the size of its terms before they cancelled.
"""

import numpy as np

from survproc.engine.arrays import Array

# This leaves room for the rounding of long running sums.
NOISE = 1e-12


def without_noise(values: Array, gross: Array | float) -> Array:
    """The values, with zero for those that are only noise beside their gross size."""
    return np.where(np.abs(values) < NOISE * gross, 0.0, values)


def variance_without_noise(variance: Array, gross: Array | float) -> Array:
    """The same for a variance that was found as a difference, and so may have come out negative."""
    return np.where(variance < NOISE * gross, 0.0, variance)


def covariance_without_noise(covariance: Array, gross: Array) -> Array:
    """A covariance matrix, with zeros in the row and column of each variance that is only noise."""
    is_real = variance_without_noise(np.diag(covariance), gross) != 0
    return np.where(np.outer(is_real, is_real), covariance, 0.0)


def squares_without_noise(squares: Array, gross: Array | float) -> Array:
    """The same for a sum of squares of such values, beside the sum of squares of their sizes."""
    return np.where(squares < NOISE**2 * gross, 0.0, squares)


def combination_variance(a: Array, covariance: Array) -> Array:
    """a'Va, for a stack of vectors or a stack of matrices; zero if it is lost in the rounding of V."""
    variance = np.einsum("...j,...j->...", a @ covariance, a)
    sd = np.sqrt(np.abs(covariance.diagonal(axis1=-2, axis2=-1)))
    gross = np.einsum("...j,...j->...", np.abs(a), sd) ** 2
    # Far from the origin of the covariates much cancels by right, so only the last digit is noise.
    return np.where(variance < 4 * np.finfo(float).eps * gross, 0.0, variance)


def row_lengths(matrix: Array) -> Array:
    """The Euclidean length of each row. |a · b| ≤ |a| |b| makes it a gross size of products."""
    return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
