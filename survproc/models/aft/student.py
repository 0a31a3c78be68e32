"""Student's t as an error law. The notation is that of laws.py."""

from dataclasses import dataclass

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.deferred import special
from survproc.models.aft.laws import Law, LogTerms, log1mexp

# The log of a number that is close to underflow.
_LOG_TINY = -600


@dataclass(frozen=True)
class Student(Law):
    """Student's t, with more than one degree of freedom so that it has a mean."""

    df: float = 4.0
    mean = 0.0

    def density_terms(self, z: Array) -> LogTerms:
        df = self.df
        constant = -special.betaln(df / 2, 0.5) - np.log(df) / 2
        share = 1 / (1 + z * z / df)
        # log f = constant − (df + 1)/2 log(1 + z²/df)
        logpdf = constant - (df + 1) / 2 * np.log1p(z * z / df)
        factor = -(df + 1) / df * share
        return LogTerms(logpdf, factor * z, factor * (2 * share - 1))

    def logsf(self, z: Array) -> Array:
        df = self.df
        size = np.abs(np.asarray(z, dtype=float))
        smaller = np.array(np.log(special.stdtr(df, -size)))
        # Where that underflows, S = f z / df × ₂F₁((df + 1)/2, 1; df/2 + 1; df / (df + z²)).
        far = (smaller < _LOG_TINY) & np.isfinite(size)
        series = special.hyp2f1((df + 1) / 2, 1, df / 2 + 1, df / (df + size[far] ** 2))
        smaller[far] = self.logpdf(size[far]) + np.log(size[far] / df * series)
        return np.where(z > 0, smaller, log1mexp(smaller))

    def logcdf(self, z: Array) -> Array:
        return self.logsf(-z)

    def quantile(self, logsf: Array) -> Array:
        smaller = np.minimum(logsf, log1mexp(logsf))
        size = -special.stdtrit(self.df, np.exp(smaller))
        # A step of Newton's method supplies the digits that stdtrit lacks.
        reached = self.survival_terms(size)
        size = size + np.nan_to_num((smaller - reached.value) / reached.slope)
        return np.where(logsf == smaller, size, -size)

    def log_mgf(self, s: Array) -> Array:
        return np.full(np.shape(s), np.inf)

    def tail_area(self, z: Array, growth: Array) -> Array:
        # With any growth there is no mean, so none is asked for.
        # E(ε | ε > z) = (df + z²) h / (df − 1)
        return (self.df + z * z) / (self.df - 1) * np.exp(self.log_hazard(z)) - z
