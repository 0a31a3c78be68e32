"""What mends an additive model: a constant term that is set free."""

from typing import Any, ClassVar, cast

from survproc.data.learning import Role
from survproc.data.sample import Sample
from survproc.models.additive.model import AalenModel, AalenSpecification
from survproc.results.contract import Model
from survproc.results.remedies import Change, Drifting, Family, Options


def _constant_terms(sample: Sample, like: Model, freed: tuple[str, ...]) -> tuple[str, ...]:
    """The old constant terms, and the new ones that read only the columns of such terms."""
    old = like.source.predictors.design
    constant = set(getattr(like.specification, "constant", ())) - set(freed)
    varying = {c for term in old.terms if term.name not in constant for c in old.read_by(term)}
    old_names = [term.name for term in old.terms]
    design = sample.predictors.design
    return tuple(
        term.name
        for term in design.terms[design.has_intercept :]
        if (
            term.name in constant
            if term.name in old_names
            else varying.isdisjoint(design.read_by(term))
        )
    )


class AdditiveFamily(Family):
    function = "aalen"
    kinds = (AalenModel.kind,)
    absorbs = "strata"
    by_curvature: ClassVar = {1: "cox"}

    def role(self, like: Model) -> Role:
        return "with intercept"

    def options(self, model: Model) -> dict[str, Any]:
        options = super().options(model)
        return options | ({"constant": list(options["constant"])} if "constant" in options else {})

    def fit(self, sample: Sample, like: Model, options: Options) -> Model:
        others = dict(options)
        constant = _constant_terms(sample, like, others.pop("freed", ()))
        specification = self.specification(
            AalenSpecification, like, others | {"constant": constant}
        )
        return AalenModel.fit(sample, specification)

    def for_drift(self, model: Model, variable: Drifting) -> dict[str, Change]:
        design = model.source.predictors.design
        constant = cast(AalenSpecification, model.specification).constant
        columns = set(variable.expression.columns)
        own = [
            t.name for t in design.terms if t.name in constant and set(design.read_by(t)) == columns
        ]
        if not own:
            return {}
        change = Change(options={"freed": (*own, variable.expression.source)})
        return {"trend": change, "curve": change}
