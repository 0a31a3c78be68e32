"""What a fit says when it has run into trouble."""

from collections.abc import Sequence

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.newton import Maximum
from survproc.errors import warn


def marked_names(names: Sequence[str] | Array, mask: Array) -> str:
    return ", ".join(name for name, chosen in zip(names, mask, strict=True) if chosen)


def report(*notes: str | None) -> tuple[str, ...]:
    """Warn of each trouble, and return them for the summary."""
    for note in filter(None, notes):
        warn(note)
    return tuple(filter(None, notes))


def redundancy_note(names: Sequence[str] | Array, estimable: Array) -> str | None:
    if estimable.all():
        return None
    return (
        f"{marked_names(names, ~estimable)}: constant, or collinear with earlier terms, so the "
        "coefficient is NaN. The other terms were fitted; remove this one from the formula."
    )


def convergence_note(
    names: Sequence[str] | Array, estimable: Array, maximum: Maximum
) -> str | None:
    if maximum.converged:
        return None
    culprits = marked_names(np.array(names, dtype=object)[estimable], maximum.moving)
    if maximum.out_of_iterations:
        return (
            f"The fit did not converge in {maximum.iterations} iterations: {culprits} had not "
            "settled and may be infinite. Raise max_iter, or simplify the model."
        )
    return infinite_note([culprits])


def infinite_note(names: Sequence[str] | Array) -> str | None:
    if len(names) == 0:
        return None
    return (
        f"{', '.join(names)}: the estimate is infinite, as the fit keeps improving (separation). Its "
        "value, standard error and Wald test mean nothing. Merge sparse levels or drop the term."
    )


def empty_sandwich_note(names: Sequence[str] | Array, is_empty: Array) -> str | None:
    if not is_empty.any():
        return None
    return (
        f"{marked_names(names, is_empty)}: the robust variance is zero, as the residuals cancel "
        "within every cluster, so its interval and test mean nothing. It needs several clusters "
        "that differ. If the rows are independent, pass robust=False."
    )
