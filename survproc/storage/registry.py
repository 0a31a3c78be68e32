"""The records that a saved file may hold.

A file names a record by its class and lists its fields. Those names are therefore part of the
format: a class can move, but renaming it or changing its fields needs a step in `MIGRATIONS` and a
new `FORMAT`.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any

FORMAT = 1
# MIGRATIONS[n] rewrites the list of nodes of format n as that of format n + 1.
MIGRATIONS: dict[int, Callable[[list[Any]], list[Any]]] = {}

_RECORDS = {
    "data.design": "Design Factor Term",
    "data.expressions": "Expression",
    "data.groups": "Groups",
    "data.predictors": "Predictors",
    "data.response": "Response",
    "data.sample": "Sample Tally",
    "diagnostics.overview": "Diagnosis Line",
    "diagnostics.proportionality": "SchoenfeldCheck",
    "diagnostics.result": "ProcessCheck",
    "distributed.aalen": "PartitionedAalenFit PartitionedSolution",
    "distributed.aft": "PartitionedAFTFit",
    "distributed.cox": "PartitionedCoxFit PartitionModel",
    "distributed.outline": "Outline",
    "engine.newton": "Derivatives Maximum",
    "engine.risksets": "RiskSets",
    "engine.segments": "Segments",
    "engine.times": "TimeGrid",
    "models.additive.curves": "CoefficientJumps EventSteps PredictedSteps",
    "models.additive.design": "Columns Pieces",
    "models.additive.least_squares": "LeastSquares",
    "models.additive.result": "AalenFit",
    "models.aft.bayes_result": "BayesAFTFit PosteriorSurvival",
    "models.aft.clock": "Clock",
    "models.aft.estimation": "ScaledLikelihood",
    "models.aft.laws": "Extreme Family GeneralisedGamma LogGamma Logistic Normal",
    "models.aft.likelihood": "Likelihood",
    "models.aft.outcomes": "Outcome",
    "models.aft.paths": "PathDesign ParametricSurvival Stretches",
    "models.aft.posterior": "Piecewise PiecewiseFamily",
    "models.aft.rank_scores": "RankEquations",
    "models.aft.result": "AFTFit",
    "models.aft.semiparametric": "AgedJumps SemiparametricAFTFit",
    "models.cox.estimation": "CoxObjective Scaling",
    "models.cox.likelihood": "PartialLikelihood SlotEvents",
    "models.cox.prediction": "Baseline PredictedJumps",
    "models.cox.result": "CoxFit",
    "models.nonparametric.product_limit": "ClusteredJumps",
    "models.nonparametric.turnbull": "CorrelatedJumps",
    "reliability.bounds": "Uncertainty",
    "reliability.fit": "JointFit",
    "reliability.forms": "Form",
    "reliability.life": "LifeFit Reliability",
    "reliability.likelihood": "LifeLikelihood",
    "reliability.plans": "Plan PlanResult",
    "reliability.repairable": "Histories RepairableFit",
    "results.charts": "Chart Panel Series",
    "results.continuous": "ContinuousCurves",
    "results.curves": "Curves",
    "results.effects": "TermEffect",
    "results.followup": "FollowUp",
    "results.hypothesis": "Contrasts HypothesisTest",
    "results.jumps": "IndependentJumps",
    "results.predicted": "Layout Timeline",
    "results.process": "CountingProcess",
    "results.smoothing": "Smoother",
}
MODULES = {
    name: f"survproc.{module}" for module, names in _RECORDS.items() for name in names.split()
}


def record_class(name: str) -> Any:
    return getattr(import_module(MODULES[name]), name)
