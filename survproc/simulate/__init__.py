"""Draw event histories from a model or a fit, under a chosen kind of censoring."""

from survproc.simulate.censoring import (
    Censoring,
    inspection,
    random_censoring,
    type_i,
    type_ii,
    type_iii,
)
from survproc.simulate.regression import additive, aft, cox, from_fit

__all__ = [
    "Censoring",
    "additive",
    "aft",
    "cox",
    "from_fit",
    "inspection",
    "random_censoring",
    "type_i",
    "type_ii",
    "type_iii",
]
