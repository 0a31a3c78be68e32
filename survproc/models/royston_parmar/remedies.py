"""What mends a spline model: ``tt`` for an effect that changes, another link, or more knots."""

from typing import cast

from survproc.data.learning import Role
from survproc.data.reformulation import Edit
from survproc.data.sample import Sample
from survproc.data.special_calls import time_call
from survproc.errors import DataError
from survproc.models.aft.remedies import SPLINE_LINKS
from survproc.models.royston_parmar.links import LINKS
from survproc.models.royston_parmar.model import RoystonParmarModel, SplineSpecification
from survproc.results.contract import Model
from survproc.results.remedies import Change, Drifting, Family, Options

_MOST_DF_TRIED = 8


class SplineFamily(Family):
    function = "royston_parmar"
    kinds = (RoystonParmarModel.kind,)
    absorbs = "strata"

    def role(self, like: Model) -> Role:
        return "covariates"

    def fit(self, sample: Sample, like: Model, options: Options) -> Model:
        # A plan that moves here from `sp.aft` may hold remedies that were made for that model.
        own = {name: value for name, value in options.items() if value is not None}
        dist = own.pop("dist", None)
        if "scale" in sample.further or dist not in (None, *SPLINE_LINKS):
            raise DataError("No spline model extends this distribution.")
        if dist is not None:
            own["link"] = SPLINE_LINKS[dist]
        return RoystonParmarModel.fit(sample, self.specification(SplineSpecification, like, own))

    def for_drift(self, model: Model, variable: Drifting) -> dict[str, Change]:
        expression = variable.expression
        calls = {"trend": time_call(expression.source), "curve": time_call(expression.source, df=3)}
        return {
            name: Change(Edit(calls=(call,), expressions=(expression,)))
            for name, call in calls.items()
        }

    def other_laws(self, model: Model) -> list[tuple[Change, int]]:
        # Some family of links with one parameter holds both, so its ratio on 1 df is no smaller.
        own = cast(SplineSpecification, model.specification)
        changes = [(Change(options={"link": link}), 1) for link in LINKS if link != own.link]
        # Quantiles for a multiple of the df keep the old knots, so the fits are nested.
        more = max(2 * own.df, 3)
        if own.knots is None and more <= _MOST_DF_TRIED:
            changes.append((Change(options={"df": more}), more - own.df))
        return changes
