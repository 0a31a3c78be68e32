"""The options of a Cox fit."""

from dataclasses import dataclass

from survproc.engine.newton import MAX_ITER
from survproc.errors import check_choice, check_count
from survproc.results.estimates import Specification


@dataclass(frozen=True, kw_only=True)
class CoxSpecification(Specification):
    ties: str = "efron"
    max_iter: int = MAX_ITER

    def __post_init__(self) -> None:
        check_choice("ties", self.ties, ("efron", "breslow", "exact"))
        super().__post_init__()
        check_count("max_iter", self.max_iter)
