"""Ways in which follow-up can end."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from survproc.data.tables import Times
from survproc.data.values import number_list, one_number
from survproc.engine.arrays import Array
from survproc.errors import DataError, check_count
from survproc.simulate.distributions import Distribution


def _draw(distribution: Distribution, count: int, rng: np.random.Generator) -> Array:
    try:
        if hasattr(distribution, "rvs"):
            return np.asarray(distribution.rvs(size=count, random_state=rng), dtype=float)
        return np.asarray(distribution.sample(count, rng=rng), dtype=float)
    except (TypeError, ValueError):
        raise DataError(
            "Censoring times need a frozen SciPy distribution with valid parameters, such as "
            "stats.uniform(0, 5)."
        ) from None


def _positive(times: Array) -> Array:
    if not (times > 0).all():
        raise DataError(f"Censoring times must be positive, but one is {times.min():g}.")
    return times


@dataclass(frozen=True)
class Censoring:
    """A rule for ending follow-up, made by `type_i`, `random_censoring` and their kin."""

    _time: float = np.inf
    _failures: int | None = None
    # The law of each subject's own end, or those ends themselves.
    _distribution: Distribution | Array | None = None
    _visits: Array | None = None

    def _ends(self, count: int, rng: np.random.Generator) -> Array:
        """Each subject's censoring time, as far as it is known before any event."""
        if self._distribution is None:
            return np.full(count, self._time)
        times = self._distribution
        if not isinstance(times, np.ndarray):
            return _positive(_draw(times, count, rng))
        if times.shape != (count,):
            raise DataError(f"Give a frozen SciPy distribution, or {count} times: one per subject.")
        return times

    def _cut_short(self, ends: Array, event_times: Array) -> Array:
        """Stop everyone at the failure that ends the test, if it comes."""
        if self._failures is None:
            return ends
        if len(event_times) >= self._failures:
            return np.minimum(ends, np.sort(event_times)[self._failures - 1])
        if np.isfinite(ends).all():
            return ends
        raise DataError(
            f"The test cannot run to failure {self._failures}: there are {len(event_times)}."
        )


def type_i(time: float) -> Censoring:
    """Stop at a fixed time.

    Examples
    --------
    >>> import survproc as sp
    >>> float(sp.simulate.cox(100, censoring=sp.simulate.type_i(0.5), rng=0)["time"].max())
    0.5
    """
    if not one_number("time", time) > 0:
        raise DataError("The test must run for a positive time.")
    return Censoring(_time=float(time))


def type_ii(failures: int) -> Censoring:
    """Stop at a fixed number of failures.

    Examples
    --------
    >>> import survproc as sp
    >>> int(sp.simulate.cox(100, censoring=sp.simulate.type_ii(30), rng=0)["event"].sum())
    30
    """
    check_count("failures", failures)
    return Censoring(_failures=failures)


def type_iii(time: float, failures: int) -> Censoring:
    """Stop at a fixed time or a fixed number of failures, whichever comes first.

    Examples
    --------
    >>> import survproc as sp
    >>> int(sp.simulate.cox(100, censoring=sp.simulate.type_iii(9, 30), rng=0)["event"].sum())
    30
    """
    return Censoring(_time=type_i(time)._time, _failures=type_ii(failures)._failures)


def random_censoring(times: Times | Distribution) -> Censoring:
    """Give each subject its own end: from a frozen SciPy distribution, or one given time each.

    Examples
    --------
    >>> import survproc as sp
    >>> from scipy import stats
    >>> data = sp.simulate.cox(100, censoring=sp.simulate.random_censoring(stats.uniform(0, 3)))
    """
    if hasattr(times, "rvs") or hasattr(times, "icdf"):
        return Censoring(_distribution=cast(Distribution, times))
    return Censoring(_distribution=_positive(number_list("Censoring times", times)))


def inspection(times: Times) -> Censoring:
    """See subjects only at these times. The data then have columns lower and upper.

    Examples
    --------
    >>> import survproc as sp
    >>> sp.simulate.cox(3, censoring=sp.simulate.inspection([1, 2]), rng=0).columns.tolist()
    ['lower', 'upper']
    """
    visits = np.unique(number_list("times", times))
    if len(visits) == 0 or not 0 < visits[0] <= visits[-1] < np.inf:
        raise DataError("Inspections need at least one time, and all must be positive and finite.")
    return Censoring(_time=visits[-1], _visits=visits)


def random_ends(times: Times | Distribution, count: int, rng: np.random.Generator) -> Array:
    """A censoring time for each of ``count`` subjects, as `random_censoring` takes them."""
    return random_censoring(times)._ends(count, rng)
