"""Everything that a user can ask of a result, for comparing a loaded one with the original."""

import inspect
from functools import cache, partial

import numpy as np
import pandas as pd

import survproc as sp
from support.examples import EXAMPLES, NEW
from survproc import diagnostics

TIMES = [1, 3]
QUICK = {"draws": 20, "progress": False}
# One subject, whose covariates change at time 2.
PATH = {**NEW, "s": [1, 1], "id": [1, 1], "start": [0, 2], "stop": [2, 9]}
# The value of every parameter that some public method requires.
ARGUMENTS = {
    "new": NEW,
    "times": TIMES,
    "given": 1,
    "column": "x",
    "hypotheses": "x = 0",
    "test": {name: values[0] for name, values in NEW.items()},
    "use": {name: values[1] for name, values in NEW.items()},
}
# These take a second or more to print, and are of kinds that other examples have too.
SLOW = {"life_bathtub", "life_weibull_mixture", "life_shifted_weibull", "bayes_gamma_priors"}
SLOW |= {"bayes_aft", "bayes_curves"}
QUICK_EXAMPLES = [name for name in EXAMPLES if name not in SLOW]
CHECKS = {
    "diagnose": partial(sp.diagnose, **QUICK),
    "arjas": partial(diagnostics.arjas, by="g"),
    "compensator": diagnostics.compensator,
    "cox_snell": diagnostics.cox_snell,
    "deviance_residuals": diagnostics.deviance_residuals,
    "functional_form": partial(diagnostics.functional_form, variable="x", **QUICK),
    "influence": diagnostics.influence,
    "link_function": partial(diagnostics.link_function, **QUICK),
    "martingale_residuals": partial(diagnostics.martingale_residuals, variable="x"),
    "parallel_hazards": partial(diagnostics.parallel_hazards, by="g"),
    "proportional_hazards": diagnostics.proportional_hazards,
    "residual_process": partial(diagnostics.residual_process, **QUICK),
    "score_process": partial(diagnostics.score_process, **QUICK),
    "shifted_hazards": partial(diagnostics.shifted_hazards, by="g"),
}


@cache
def example(name):
    """Results cannot be changed, so tests may share them."""
    return EXAMPLES[name]()


def _call(result, name, **options):
    method = getattr(result, name)
    for parameter in inspect.signature(method).parameters.values():
        if parameter.name in QUICK:
            options[parameter.name] = QUICK[parameter.name]
        elif parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD:
            options.setdefault(parameter.name, ARGUMENTS.get(parameter.name, result))
    return method(**options)


def _variants(name, parameters):
    """Options that take another route through a method."""
    if "intervals" in parameters and name != "plot":
        yield {"intervals": True}
    if "given" in parameters:
        yield {"given": 1}
    if "id" in parameters:
        yield {"new": PATH, "id": "id"}
    if "new" in parameters and parameters["new"].default is None:
        yield {"new": NEW}
    if name == "conf_int" and "method" in parameters:
        yield {"method": "profile"}
    if name == "cov_params" and "robust" in parameters:
        yield from ({"robust": True}, {"robust": False})
    if name == "residuals":
        yield from ({"kind": kind} for kind in ("deviance", "dfbeta", "schoenfeld"))
    if name == "band":
        yield {"method": "hall-wellner"}


def uses(result):
    """Each public attribute and method, as a function of no arguments, by a description."""
    found = {"print": partial(repr, result), "html": result._repr_html_}
    for name in dir(result):
        if name.startswith("_") or name in ("save", "summary"):
            continue
        if not inspect.isfunction(inspect.getattr_static(result, name)):
            found[name] = partial(getattr, result, name)
            continue
        found[name] = partial(_call, result, name)
        for options in _variants(name, inspect.signature(getattr(result, name)).parameters):
            shown = ", ".join(f"{key}={value}" for key, value in options.items() if key != "new")
            found[f"{name}({shown or 'new'})"] = partial(_call, result, name, **options)
    return found


def assert_same(actual, expected):
    """Whatever a use returns, other than a picture."""
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(actual, expected, rtol=1e-8, atol=1e-10)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(actual, expected, rtol=1e-8, atol=1e-10)
    elif isinstance(expected, np.ndarray | float):
        np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-10)
    elif isinstance(expected, str | int | list) or hasattr(expected, "summary"):
        assert repr(actual) == repr(expected)
    else:
        assert type(actual) is type(expected)
