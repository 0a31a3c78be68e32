"""Symmetric systems that are known only by their products with vectors, and are too large to form.

References
----------
Hestenes, M. R. and Stiefel, E. (1952). Methods of conjugate gradients for solving linear systems.
Journal of Research of the National Bureau of Standards 49, 409–436.

Halko, N., Martinsson, P.-G. and Tropp, J. A. (2011). Finding structure with randomness. SIAM Review
53, 217–288.
"""

from collections.abc import Callable

import numpy as np

from survproc.engine.arrays import Array, ratio

Operator = Callable[[Array], Array]

_MAX_STEPS = 500
# Up to this size a matrix is found whole, and beyond it by its leading part.
_WHOLE = 200
_FIRST_RANK = 12
_MOST_CELLS = 1 << 24
_NEGLIGIBLE_EIGENVALUE = 0.001


def conjugate_gradients(apply: Operator, guide: Operator, right: Array, tolerance: float) -> Array:
    """Solve A x = right for each column. ``guide`` applies a rough inverse of A."""
    solution = np.zeros_like(right)
    residual = right.copy()
    direction = guided = guide(residual)
    size = np.einsum("ij,ij->j", residual, guided)
    enough = tolerance**2 * size
    for _ in range(_MAX_STEPS):
        unsettled = size > enough
        if not unsettled.any():
            break
        image = apply(direction)
        length = ratio(size, np.einsum("ij,ij->j", direction, image)) * unsettled
        solution += length * direction
        residual -= length * image
        guided = guide(residual)
        previous = size
        size = np.einsum("ij,ij->j", residual, guided)
        direction = guided + ratio(size, previous) * direction
    return solution


def leading_factor(apply: Operator, first: Array) -> Array:
    """F with F F' close to a matrix whose eigenvalues lie in [0, 1] and fall off quickly.

    This is Nyström's approximation, which never exceeds the matrix. It is exact for a small one.
    ``first`` is a guess at the leading eigenvector. The seed is fixed, so a fit can be repeated.
    """
    size = len(first)
    rank = _FIRST_RANK
    while True:
        if size <= max(_WHOLE, rank):
            basis = np.eye(size)
        else:
            probes = np.random.default_rng(0).standard_normal((size, rank))
            probes[:, 0] = first
            basis, _ = np.linalg.qr(apply(probes))
        image = apply(basis)
        # F = A Q (Q'AQ)^(−½)
        values, vectors = np.linalg.eigh(basis.T @ image)
        kept = values > 1e-13 * values[-1]
        complete = len(values) == size or values[0] < _NEGLIGIBLE_EIGENVALUE
        if complete or rank >= _WHOLE or 2 * rank * size > _MOST_CELLS:
            return image @ (vectors[:, kept] / np.sqrt(values[kept]))
        rank *= 2
