"""Survival and reliability analysis built on counting processes."""

from survproc import datasets
from survproc.data.episodes import gaps_to_calendar, merge_episodes, split_episodes
from survproc.errors import ConvergenceWarning, DataError
from survproc.models.additive.fit import aalen
from survproc.models.additive.result import AalenFit
from survproc.models.cox.fit import cox
from survproc.models.cox.result import CoxFit
from survproc.models.nonparametric.logrank import logrank, pairwise_logrank
from survproc.models.nonparametric.product_limit import kaplan_meier, mean_cumulative, nelson_aalen
from survproc.results.curves import Curves
from survproc.results.hypothesis import HypothesisTest
from survproc.results.process import CountingProcess, counting_process

__version__ = "0.1.0"

__all__ = [
    "AalenFit",
    "ConvergenceWarning",
    "CountingProcess",
    "CoxFit",
    "Curves",
    "DataError",
    "HypothesisTest",
    "aalen",
    "counting_process",
    "cox",
    "datasets",
    "gaps_to_calendar",
    "kaplan_meier",
    "logrank",
    "mean_cumulative",
    "merge_episodes",
    "nelson_aalen",
    "pairwise_logrank",
    "split_episodes",
]
