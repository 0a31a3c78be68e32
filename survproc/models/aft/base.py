"""What the accelerated failure time models share."""

from survproc.data.predictors import NewRows
from survproc.engine.arrays import Array
from survproc.results.capabilities import Remedies
from survproc.results.contract import Model, model_record


@model_record
class AcceleratedModel(Model, Remedies):
    """A model in which covariates stretch time; a positive coefficient means longer lives."""

    handles = ("strata", "intervals", "robust")
    sensitive_to_rounding = True

    @property
    def ratio_name(self) -> str | None:
        return "time ratio"

    def risk_scores(self, rows: NewRows) -> Array:
        return -self.linear_predictor(rows)

    def remedy_for_drift(self, name: str) -> str:
        if any(name in design.names for design in self.source.predictors.further.values()):
            return "try another distribution, sp.cox or sp.aalen"
        return "let the scale depend on it with sp.aft(scale=), or try sp.cox or sp.aalen"
