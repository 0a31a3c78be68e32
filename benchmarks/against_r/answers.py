"""survproc's answers, under the names and in the order that differential.R gives R's.

A name that begins with an underscore is not compared. It is evidence for a cause.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import survproc as sp
from against_r.cases import Case

LEVELS = [0.25, 0.5, 0.75]
Answers = Iterator[tuple[str, ArrayLike]]


def _formula(case: Case, right: str) -> str:
    options = case.options
    left = "Surv(start, time, event)" if options["entry"] else "Surv(time, event)"
    if options["interval"]:
        left = "Interval(lower, upper)"
    if options["strata"]:
        right += " + strata(s)"
    if options["offset"]:
        right += " + offset(o)"
    return f"{left} ~ {right}"


def _data_options(case: Case) -> dict[str, Any]:
    return {
        "weights": None if case.options["weights"] == "none" else "w",
        "cluster": "c" if case.options["cluster"] else None,
    }


def _quantiles(curves: sp.Curves) -> Answers:
    table = curves.quantile(LEVELS)
    yield "quantile", table["estimate"]
    yield "quantile limits", table[["lower", "upper"]]


def curves(case: Case) -> Answers:
    arguments = _formula(case, "z"), case.data
    fit = sp.kaplan_meier(*arguments, conf_type=case.options["conf_type"], **_data_options(case))
    table = fit.to_frame()
    yield "counts", table[["time", "at_risk", "events"]]
    yield "survival", table["estimate"]
    yield "survival se", table["se"]
    yield "survival limits", table[["lower", "upper"]]
    yield from _quantiles(fit)
    mean = fit.restricted_mean(case.options["horizon"])
    yield "restricted mean", mean["estimate"]
    yield "restricted mean se", mean["se"]
    hazard = sp.nelson_aalen(*arguments, **_data_options(case)).to_frame()
    yield "hazard", hazard["estimate"]
    yield "hazard se", hazard["se"]


def logrank(case: Case) -> Answers:
    test = sp.logrank(
        _formula(case, "g"), case.data, rho=case.options["rho"], **_data_options(case)
    )
    yield "statistic", test.statistic
    if not case.options["robust"]:
        yield "expected", test.table["expected"]


def turnbull(case: Case) -> Answers:
    fit = sp.turnbull(_formula(case, "1"), case.data, **_data_options(case))
    table = fit.at(case.options["grid"])
    yield "survival", table["estimate"]
    yield "survival se", table["se"]


def cox(case: Case) -> Answers:
    options = case.options
    formula = _formula(case, options["terms"])
    fit = sp.cox(formula, case.data, ties=options["ties"], **_data_options(case))
    yield "finite", fit.converged
    yield "_loglik", fit.llf
    yield "loglik", [fit.llnull, fit.llf]
    if not fit.converged:
        return
    yield "coefficients", fit.params
    if fit.params.isna().any():
        return
    yield "variance", fit.cov_params()
    for name, statistic in fit.global_tests()["statistic"].items():
        yield f"{name} test", statistic
    yield "concordance", fit.concordance
    yield "concordance se", fit.concordance_se
    if options["ties"] == "exact":
        return
    for kind in "martingale", "deviance", "score", "dfbeta", "schoenfeld", "scaledsch":
        yield kind, fit.residuals(kind)
    check = sp.diagnostics.proportional_hazards(fit, transform=options["transform"])
    yield "zph", check.table["statistic"]
    yield "_zph df", check.table["df"].iloc[-1]

    new = case.data.iloc[[0]]
    times = options["times"]
    at_zero = fit.baseline()
    by_stratum = at_zero.at(times)["estimate"].to_numpy().reshape(-1, len(times))
    own = np.searchsorted(np.unique(case.used["s"]), new["s"].item()) if options["strata"] else 0
    yield "baseline", by_stratum[own]
    predicted = fit.predict_curves(new, conf_type=options["conf_type"])
    table = predicted.at(times)
    yield "survival", table["estimate"]
    yield "survival se", table["se"]
    yield "survival limits", table[["lower", "upper"]]
    yield from _quantiles(predicted)
    yield "given", fit.predict_curves(new, given=options["given"]).at(times)[["estimate", "se"]]


def aft(case: Case) -> Answers:
    options = case.options
    formula = _formula(case, options["terms"])
    fit = sp.aft(formula, case.data, dist=options["dist"], **_data_options(case))
    yield "finite", fit.converged
    yield "_loglik", fit.llf
    if not fit.converged:
        return
    yield "loglik", fit.llf
    yield "coefficients", fit.params
    if fit.params.isna().any():
        return
    yield "variance", fit.cov_params(robust=False)
    if options["robust"]:
        yield "robust variance", fit.cov_params()
    yield "dfbeta", fit.residuals("dfbeta", weighted=False)
    if not options["interval"]:
        yield "standardized", fit.residuals("standardized")
    table = fit.predict_quantile(case.data.iloc[[0]], LEVELS, intervals=True)
    yield "prediction", table[["estimate", "se"]]


def aalen(case: Case) -> Answers:
    arguments = _formula(case, case.options["terms"]), case.data
    plain, robust = (
        sp.aalen(*arguments, robust=robust, **_data_options(case)).cumulative.to_frame()
        for robust in (False, True)
    )
    by_time = plain.pivot(index="time", columns="curve")
    yield "times", by_time.index
    yield "cumulative", by_time["estimate"].T
    yield "variance", by_time["se"].T ** 2
    yield "robust variance", robust.pivot(index="time", columns="curve")["se"].T ** 2


_ANALYSES = {each.__name__: each for each in (curves, logrank, turnbull, cox, aft, aalen)}


def answer(case: Case) -> dict[str, np.ndarray]:
    """Each quantity, column by column. A refusal is an answer too; any other error ends the run."""
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", UserWarning)
        try:
            found = dict(_ANALYSES[case.analysis](case))
        except sp.DataError:
            return {"refused": np.ones(1)}
    flat = {name: np.asarray(values, dtype=float).ravel("F") for name, values in found.items()}
    return {"refused": np.zeros(1), **flat}
