"""Life data without covariates: distributions, test plans, ageing and repairable systems."""

from survproc.reliability.ageing import ageing_classes, exponentiality_test, ttt_plot, ttt_transform
from survproc.reliability.fit import compare_distributions, fit_life, fit_life_and_censoring
from survproc.reliability.life import LifeFit
from survproc.reliability.long_run import availability
from survproc.reliability.plans import Plan
from survproc.reliability.repairable import common_rate_test, fit_repairable, trend_test

__all__ = [
    "LifeFit",
    "Plan",
    "ageing_classes",
    "availability",
    "common_rate_test",
    "compare_distributions",
    "exponentiality_test",
    "fit_life",
    "fit_life_and_censoring",
    "fit_repairable",
    "trend_test",
    "ttt_plot",
    "ttt_transform",
]
