"""What is used of the SciPy distributions that users pass."""

from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from survproc.engine.arrays import Array


class Drawable(Protocol):
    """A frozen distribution, as far as drawing from it goes."""

    def rvs(self, *, size: int | tuple[int, ...], random_state: np.random.Generator) -> Array: ...


class Frozen(Drawable, Protocol):
    """A frozen distribution, such as ``stats.weibull_min(2)``."""

    # Its family.
    dist: object

    def cdf(self, x: ArrayLike, /) -> Array: ...

    def sf(self, x: ArrayLike, /) -> Array: ...

    def logsf(self, x: ArrayLike, /) -> Array: ...

    def logpdf(self, x: ArrayLike, /) -> Array: ...

    def ppf(self, q: ArrayLike, /) -> Array: ...

    def isf(self, q: ArrayLike, /) -> Array: ...

    def mean(self) -> float: ...

    def median(self) -> float: ...


class RandomVariable(Protocol):
    """SciPy's newer interface, such as ``stats.Uniform(a=0, b=5)``."""

    def sample(self, shape: int, /, *, rng: np.random.Generator) -> Array: ...

    def logccdf(self, x: ArrayLike, /) -> Array: ...


Distribution: TypeAlias = Frozen | RandomVariable
