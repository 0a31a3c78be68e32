"""The options of a Cox fit."""

from dataclasses import dataclass

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.newton import MAX_ITER
from survproc.errors import DataError, check_choice, check_count
from survproc.results.estimates import Specification


@dataclass(frozen=True, kw_only=True)
class CoxSpecification(Specification):
    """``init`` has a starting value for each coefficient. With no iterations, those are kept."""

    ties: str = "efron"
    max_iter: int = MAX_ITER
    init: Array | None = None
    firth: bool = False

    def __post_init__(self) -> None:
        check_choice("ties", self.ties, ("efron", "breslow", "exact"))
        super().__post_init__()
        check_count("max_iter", self.max_iter, 0 if self.init is not None else 1)
        if not isinstance(self.firth, bool | np.bool_):
            raise DataError(f"firth={self.firth!r} must be True or False.")
        is_vector = isinstance(self.init, np.ndarray) and self.init.ndim == 1
        if self.init is not None and not (is_vector and np.isfinite(self.init).all()):
            raise DataError("init= must hold finite numbers.")

    @property
    def has_start(self) -> bool:
        return self.init is not None

    @property
    def is_given(self) -> bool:
        return self.max_iter == 0
