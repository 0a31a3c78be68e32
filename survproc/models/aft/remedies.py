"""What mends an accelerated failure time model: another law, or a scale that depends on a covariate."""

from typing import Any, cast

from survproc.data.learning import Role
from survproc.data.reformulation import Edit, reformulated, scale_formula
from survproc.data.sample import Sample
from survproc.engine.newton import MAX_ITER
from survproc.models.aft.bayes_model import BayesModel
from survproc.models.aft.families import FAMILIES
from survproc.models.aft.model import AFTModel, AFTSpecification
from survproc.models.aft.semiparametric import SemiparametricModel, SemiparametricSpecification
from survproc.models.cox.remedies import time_calls
from survproc.results.contract import Model
from survproc.results.remedies import Change, Drifting, Family, Options, changed

_TWO_PARAMETERS = ("weibull", "lognormal", "loglogistic")
# The laws that `sp.royston_parmar` extends, with its link for each.
SPLINE_LINKS = {
    "exponential": "hazard",
    "weibull": "hazard",
    "lognormal": "normal",
    "loglogistic": "odds",
}
# Beyond this many rows the generalized gamma, which is slow, is left to the user.
_MOST_ROWS_FOR_GENGAMMA = 30_000


def _unset(model: Model, *options: str) -> dict[str, None]:
    """Takes back those of these options that the user has set."""
    return {name: None for name in options if getattr(model.specification, name) is not None}


class ParametricFamily(Family):
    function = "aft"
    kinds = (AFTModel.kind,)

    def role(self, like: Model) -> Role:
        return "with intercept"

    def options(self, model: Model) -> dict[str, Any]:
        scale = scale_formula(model.sample)
        return super().options(model) | ({} if scale is None else {"scale": scale})

    def fit(self, sample: Sample, like: Model, options: Options) -> Model:
        is_given = getattr(like.specification, "is_given", False)
        fresh = {"init": None, **({"max_iter": MAX_ITER} if is_given else {}), **options}
        return AFTModel.fit(sample, self.specification(AFTSpecification, like, fresh))

    def stand_in(self, model: Model) -> Model:
        is_given = cast(AFTModel, model).specification.is_given
        return self.fit(model.sample, model, {}) if is_given else model

    def for_drift(self, model: Model, variable: Drifting) -> dict[str, Change]:
        predictors = model.source.predictors
        expression = variable.expression
        scale = predictors.further.get("scale")
        if predictors.strata is not None or (
            scale and set(expression.columns) & set(scale.columns)
        ):
            return {}
        dist = cast(AFTModel, model).dist
        edit = Edit(scale=((expression.source,),), expressions=(expression,))
        freed = {"dist": "weibull"} if dist == "exponential" else _unset(model, "scale")
        changes = {"scale": Change(edit, freed)}
        if dist in SPLINE_LINKS and scale is None and not predictors.offsets:
            calls = time_calls(model.sample, variable)
            for name, df in ("trend", 1), ("curve", 3):
                if "curve" in calls:
                    edit = Edit(calls=(calls[name],), expressions=(expression,))
                    changes[name] = Change(
                        edit, {"df": df, "link": SPLINE_LINKS[dist]}, "royston_parmar"
                    )
        return changes

    def other_laws(self, model: Model) -> list[tuple[Change, int]]:
        # Some family with one parameter more holds both laws, so its ratio on 1 df is no smaller.
        dist = cast(AFTModel, model).dist
        laws = [law for law in _TWO_PARAMETERS if law != dist]
        if dist != "gengamma" and len(model.sample) <= _MOST_ROWS_FOR_GENGAMMA:
            laws.append("gengamma")
        df = {law: 1 if law == "weibull" or dist != "exponential" else 2 for law in laws}
        if "gengamma" in df and dist not in ("weibull", "lognormal", "gamma"):
            df["gengamma"] = 2
        unset = _unset(model, "scale", "df")
        is_fixed = "scale" in unset
        changes = [(Change(options={"dist": law, **unset}), df[law] + is_fixed) for law in laws]
        return changes + [(Change(options={"scale": None}), 1)] * is_fixed


class SemiparametricFamily(Family):
    kinds = (SemiparametricModel.kind,)
    absorbs = "strata"

    def name(self, model: Model) -> str:
        method = cast(SemiparametricSpecification, model.specification).method
        return "buckley_james" if method == "buckley-james" else "rank_aft"

    def options(self, model: Model) -> dict[str, Any]:
        options = super().options(model)
        return options | ({"score": "logrank"} if options.pop("method", None) == "logrank" else {})

    def for_drift(self, model: Model, variable: Drifting) -> dict[str, Change]:
        calls = time_calls(model.sample, variable)
        edit = Edit(calls=(calls.get("curve", calls["trend"]),), expressions=(variable.expression,))
        change = Change(edit, function="cox", final=True)
        return {"trend": change, "curve": change}


class BayesFamily(ParametricFamily):
    function = "bayes_aft"
    kinds = (BayesModel.kind,)
    caveats = ("It has the default priors. For your own, pass its formula to sp.bayes_aft.",)

    def fit(self, sample: Sample, like: Model, options: Options) -> Model:
        return Family.fit(self, sample, like, options)

    def stand_in(self, model: Model) -> Model:
        """The same model by likelihood, or by ranks where its baseline is piecewise."""
        dist = cast(BayesModel, model).dist
        if dist in FAMILIES:
            return changed(model, [Change(options={"dist": dist}, function="aft")])
        sample = reformulated(model.sample, [], "covariates", "strata")
        return SemiparametricModel.fit(
            sample, SemiparametricSpecification(alpha=model.specification.alpha)
        )
