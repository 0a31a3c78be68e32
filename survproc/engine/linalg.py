"""Standardising a design, finding its redundant columns, and inverting what is left."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from survproc.engine.arrays import Array, blocks, ratio, scatter

# A column is redundant when earlier ones explain all but this share of its sum of squares.
RANK_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Standardised:
    """``x = (original - centres[group]) / scales``; a constant column is exactly zero."""

    x: Array
    centres: Array
    scales: Array


def standardise(
    matrix: Array, weights: Array, group: Array | None = None, n_groups: int = 1
) -> Standardised:
    """Centre each column within each group and give it unit variance."""
    rows, width = matrix.shape
    x, squares = np.empty((rows, width)), np.zeros(width)
    if group is None:
        centres = (weights @ matrix / weights.sum())[None, :]
    else:
        for part in blocks(rows, width):
            x[part] = matrix[part]
        centres = scatter(group, n_groups, weights, x) / scatter(group, n_groups, weights)[:, None]
    for part in blocks(rows, width):
        if group is None:
            x[part] = matrix[part] - centres
        else:
            x[part] -= centres.take(group[part], axis=0)
        squares += weights[part] @ np.square(x[part])
    scales = np.sqrt(squares / weights.sum())
    # Centring a constant leaves rounding noise, which must not be scaled up into a covariate.
    constant = scales <= 1e-12 * np.abs(centres).max(axis=0)
    scales[constant] = 1.0
    scale_columns(x, np.where(constant, 0.0, 1 / scales))
    return Standardised(x, centres, scales)


def scale_columns(x: Array, factors: Array) -> None:
    """Multiply in place, many rows at a stretch: NumPy is slow along a short last axis."""
    whole = len(x) // 64 * 64
    x[:whole].reshape(whole // 64, 64 * len(factors))[:] *= np.tile(factors, 64)
    x[whole:] *= factors


def independent_columns(matrix: Array, reference: Array | None = None) -> Array:
    """Mark the columns of a Gram matrix that the columns before them do not explain.

    ``reference`` is the size that each diagonal entry had before any cancellation.
    """
    floor = RANK_TOLERANCE * (np.diag(matrix) if reference is None else reference)
    factor = np.zeros_like(matrix)
    keep = np.zeros(len(matrix), dtype=bool)
    for j in range(len(matrix)):
        remainder = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        keep[j] = remainder[0] > floor[j]
        if keep[j]:
            factor[j:, j] = remainder / np.sqrt(remainder[0])
    return keep


def positive_inverse(matrix: Array) -> Array:
    """Invert a symmetric matrix, first making it positive definite if it is not."""
    if matrix.size == 0:
        return matrix.copy()
    size = np.sqrt(np.abs(np.diag(matrix)))
    size[size == 0] = 1.0
    scaled = matrix / size / size[:, None]
    try:
        inverse = linalg.cho_solve(linalg.cho_factor(scaled), np.eye(len(matrix)))
    except linalg.LinAlgError:
        values, vectors = linalg.eigh(scaled)
        inverse = vectors / np.maximum(np.abs(values), 1e-14) @ vectors.T
    return (inverse + inverse.T) / 2 / size / size[:, None]


def quadratic_form(vector: Array, covariance: Array) -> tuple[float, int]:
    """``v' V⁻ v`` and the rank of V: a chi-squared statistic and its degrees of freedom."""
    keep = independent_columns(covariance)
    part = vector[keep]
    return float(part @ positive_inverse(covariance[np.ix_(keep, keep)]) @ part), int(keep.sum())


def matrix_root(covariance: Array) -> Array:
    """``R`` with ``R R'`` equal to a covariance matrix, which may be singular.

    It is the symmetric root of the correlations, so it does not depend on units.
    """
    size = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    values, vectors = np.linalg.eigh(ratio(covariance, np.outer(size, size)))
    return size[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


@dataclass(frozen=True)
class Basis:
    """Well-scaled independent columns ``x = original @ to_original`` that span a design."""

    x: Array
    to_original: Array
    estimable: Array

    @classmethod
    def of(cls, matrix: Array, weights: Array, intercepts: int) -> "Basis":
        """The first ``intercepts`` columns add up to one, so the others can be centred."""
        if intercepts:
            scaled = standardise(matrix, weights)
            x, change = scaled.x, np.diag(1 / scaled.scales)
            x[:, :intercepts] = matrix[:, :intercepts]
            change[:intercepts] = -scaled.centres / scaled.scales
            change[:intercepts, :intercepts] = np.eye(intercepts)
        else:
            change = np.diag(ratio(1.0, np.sqrt(weights @ matrix**2 / weights.sum())))
            x = matrix @ change
        keep = independent_columns(x.T @ x)
        return cls(x if keep.all() else np.ascontiguousarray(x[:, keep]), change[:, keep], keep)


def spans(basis: Array, columns: Array) -> bool:
    """Whether each column is a combination of the columns of ``basis``."""
    basis = ratio(basis, np.linalg.norm(basis, axis=0))
    residual = columns - basis @ np.linalg.lstsq(basis, columns)[0]
    return bool((np.linalg.norm(residual, axis=0) <= 1e-6 * np.linalg.norm(columns, axis=0)).all())
