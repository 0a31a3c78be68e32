"""The joint error of the jumps of curves, which areas, bands and smoothing need."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from survproc.engine.arrays import Array, scatter
from survproc.engine.segments import Segments
from survproc.errors import DataError
from survproc.storage.state import Fields, Saveable, State


class Errors(Saveable):
    """How the jumps of the curves err together; for survival, the jumps of its negative log."""

    # Where each curve's points lie in the flat arrays.
    points: Segments

    @property
    def holds_rows(self) -> bool:
        """Whether the state has entries for each row or subject of the fit, and so cannot be shared."""
        return False

    @abstractmethod
    def loadings(self, coefficients: Array) -> sparse.csr_array:
        """``L`` such that ``L L'`` is the covariance of each curve's Σ coefficient × jump."""

    @abstractmethod
    def paths(self, curve: int, points: Array) -> Array:
        """``P`` such that ``P'P`` is the covariance of one curve's values at these of its points."""


@dataclass(frozen=True)
class IndependentJumps(Errors):
    """Jumps with uncorrelated errors, as martingale theory gives for independent subjects."""

    kind = "independent jumps"

    points: Segments
    variance: Array

    def loadings(self, coefficients: Array) -> sparse.csr_array:
        total = scatter(self.points.owner, len(self.points), coefficients**2, self.variance)
        return sparse.diags_array(np.sqrt(total)).tocsr()

    def paths(self, curve: int, points: Array) -> Array:
        return brownian_paths(np.cumsum(self.variance * (self.points.owner == curve))[points])

    def state(self, *, rows: bool) -> State:
        return {"points": self.points.offsets, "variance": self.variance}

    @classmethod
    def from_state(cls, fields: Fields) -> Self:
        variance = fields.floats("variance", None)
        return cls(fields.segments("points", len(variance)), variance)


@dataclass(frozen=True)
class OmittedJumps(Errors):
    """What a file without rows has in place of errors that are made of each subject's influence."""

    kind = "omitted jumps"

    points: Segments

    def _refusal(self) -> DataError:
        return DataError(
            "This robust variance needs each subject's influence, and the curves were saved with "
            "rows=False. Use the original curves."
        )

    def loadings(self, coefficients: Array) -> sparse.csr_array:
        raise self._refusal()

    def paths(self, curve: int, points: Array) -> Array:
        raise self._refusal()

    def state(self, *, rows: bool) -> State:
        return {"points": self.points.offsets, "size": self.points.size}

    @classmethod
    def from_state(cls, fields: Fields) -> Self:
        return cls(fields.segments("points", fields.whole("size")))


def brownian_paths(variances: Array) -> Array:
    """`Errors.paths` for a process with independent increments and these variances."""
    # The variances are running sums of squares, so they never fall.
    steps = np.sqrt(np.maximum(np.diff(variances, prepend=0.0), 0.0))
    return np.triu(np.tile(steps[:, None], len(steps)))


def row_norms(matrix: sparse.csr_array) -> Array:
    return np.sqrt(matrix.multiply(matrix).sum(axis=1))
