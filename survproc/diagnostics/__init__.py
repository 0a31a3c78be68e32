"""Checks of fit, built on martingale residuals. They take any fit, and Nelson–Aalen curves."""

from survproc.diagnostics.cumulative import (
    functional_form,
    link_function,
    residual_process,
    score_process,
)
from survproc.diagnostics.graphical import (
    arjas,
    compensator,
    cox_snell,
    parallel_hazards,
    shifted_hazards,
)
from survproc.diagnostics.proportionality import proportional_hazards
from survproc.diagnostics.scatterplots import deviance_residuals, influence, martingale_residuals

__all__ = [
    "arjas",
    "compensator",
    "cox_snell",
    "deviance_residuals",
    "functional_form",
    "influence",
    "link_function",
    "martingale_residuals",
    "parallel_hazards",
    "proportional_hazards",
    "residual_process",
    "score_process",
    "shifted_hazards",
]
