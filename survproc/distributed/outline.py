"""What a fit keeps of data that never came into memory."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NoReturn

import numpy as np

from survproc.data.expressions import Expression
from survproc.data.groups import Groups
from survproc.data.predictors import Predictors
from survproc.data.response import Response
from survproc.data.sample import Sample, Tally
from survproc.errors import DataError


def refuse_rows(*_: Any, **__: Any) -> NoReturn:
    raise DataError(
        "This needs the rows in memory, and the fit was made from a Dask table. Fit a sample of "
        "it instead, such as table.sample(frac=0.01).compute()."
    )


def _uncoded(groups: Groups | None) -> Groups | None:
    return groups and replace(groups, codes=groups.codes[:0])


@dataclass(frozen=True)
class Outline:
    """Stands in for a `Sample`: it can code new rows and describe the old, but has none of them."""

    formula: str
    response_by: dict[str, Expression]
    response: Response
    predictors: Predictors
    groups: Groups | None
    extras: dict[str, Any]
    tally: Tally
    unit_name: str

    in_memory: ClassVar[bool] = False

    @classmethod
    def of(cls, pilot: Sample, tally: Tally, last_time: float, unit_name: str) -> Any:
        response = Response(
            None, np.array([last_time]), np.ones(1, dtype=bool), time_unit=pilot.response.time_unit
        )
        predictors = replace(pilot.predictors, strata=_uncoded(pilot.strata))
        extras = {name: (side, x[:0]) for name, (side, x) in pilot.extras.items()}
        return cls(
            pilot.formula,
            pilot.response_by,
            response,
            predictors,
            _uncoded(pilot.groups),
            extras,
            tally,
            unit_name,
        )

    def __len__(self) -> int:
        return self.tally.rows

    strata, n_strata, facts = Sample.strata, Sample.n_strata, Sample.facts
    table = x = offset = weights = ids = clusters = units = stratum = property(refuse_rows)
    grid = risk = continued = event_weight = unit_codes = property(refuse_rows)
