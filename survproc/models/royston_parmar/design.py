"""How the parameters make each row's spline.

    z(u) = x'β + offset + Σ z_tt δ g(u) + s(u; γ of the row's stratum)

The parameters are β, then δ for each ``tt`` term, then γ for each stratum. The functions of u are
those of the baseline, of which the first is the constant, then those of each ``tt`` term.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survproc.data.design import Term
from survproc.data.predictors import NewRows, Predictors
from survproc.engine.arrays import Array
from survproc.models.aft.estimation import parameter_names
from survproc.models.royston_parmar.basis import TimeBasis, published_basis


@dataclass(frozen=True)
class TimeBlock:
    """A ``tt`` term: its place among the parameters and among the functions of time."""

    source: str
    names: list[str]
    params: slice
    functions: slice


@dataclass(frozen=True)
class SplineDesign:
    """``knots`` are those of the baseline, as times."""

    predictors: Predictors
    knots: Array

    @property
    def n_strata(self) -> int:
        return 1 if self.predictors.strata is None else len(self.predictors.strata)

    @property
    def beta(self) -> slice:
        return slice(0, len(self.predictors.design.names))

    @property
    def gamma(self) -> slice:
        first = self.time_blocks[-1].params.stop if self.time_blocks else self.beta.stop
        return slice(first, first + self.n_strata * len(self.knots))

    @cached_property
    def time_blocks(self) -> list[TimeBlock]:
        found = []
        param = self.beta.stop
        function = len(self.knots)
        for effect in self.predictors.special.time_effects:
            multiplied = self.predictors.further[effect.source]
            names = effect.names(multiplied.names, multiplied.terms[0].name)
            params = slice(param, param + len(names))
            functions = slice(function, function + len(effect.labels))
            found.append(TimeBlock(effect.source, names, params, functions))
            param = params.stop
            function = functions.stop
        return found

    @property
    def names(self) -> tuple[str, ...]:
        strata = self.predictors.strata
        suffixes = [""] if strata is None else [f"[{label}]" for label in strata.labels]
        gammas = [f"gamma{j}{suffix}" for suffix in suffixes for j in range(len(self.knots))]
        timed = [name for block in self.time_blocks for name in block.names]
        return parameter_names([*self.predictors.design.names, *timed], gammas)

    @property
    def time_terms(self) -> list[Term]:
        return [Term(b.source, b.params.start, b.params.stop, ()) for b in self.time_blocks]

    @cached_property
    def basis(self) -> TimeBasis:
        knots = np.log(self.knots)
        splines = [(knots, published_basis(knots, knots))]
        for effect in self.predictors.special.time_effects:
            # Log time itself is the natural spline through any two of its points.
            times = effect.breaks if effect.shape == "spline" else self.knots[[0, -1]]
            splines.append((np.log(times), effect.basis(times)))
        return TimeBasis.through(splines)

    def coefficients(self, rows: NewRows, params: Array, part: slice = slice(None)) -> Array:
        """What multiplies each function of time in some rows, without their offsets.

        The shape is (rows, functions, columns), for a matrix whose columns are parameters.
        """
        columns = params.shape[1]
        gamma = params[self.gamma].reshape(self.n_strata, len(self.knots), columns)
        baseline = gamma[rows.stratum[part]]
        baseline[:, 0] += rows.x[part] @ params[self.beta]
        found = [baseline]
        for block in self.time_blocks:
            z = rows.further[block.source][part]
            width = block.functions.stop - block.functions.start
            delta = params[block.params].reshape(z.shape[1], width, columns)
            found.append(np.tensordot(z, delta, 1))
        return np.concatenate(found, axis=1)

    def matrix(self, rows: NewRows, which: Array, u: Array, derivative: int = 0) -> Array:
        """∂z/∂parameters for some rows, each at its own log time; or the same for dz/du."""
        functions = self.basis(u, derivative)
        matrix = np.zeros((len(which), self.gamma.stop))
        if derivative == 0:
            matrix[:, self.beta] = rows.x[which]
        for block in self.time_blocks:
            z = rows.further[block.source][which]
            products = z[:, :, None] * functions[:, None, block.functions]
            matrix[:, block.params] = products.reshape(len(which), len(block.names))
        count = len(self.knots)
        own = self.gamma.start + count * rows.stratum[which, None] + np.arange(count)
        np.put_along_axis(matrix, own, functions[:, :count], axis=1)
        return matrix
