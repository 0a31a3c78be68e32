"""Fitted regressions. An option that the release did not store is left to take its default."""

from collections.abc import Callable

from survproc.storage.format_1.additive import sums_state
from survproc.storage.format_1.curves import family_state
from survproc.storage.format_1.records import Record
from survproc.storage.format_1.sources import source_state
from survproc.storage.state import State


def _shared(fit: Record, kind: str, **options: object) -> State:
    estimates = fit.pick("_names", "_params", "_cov", "_estimable", "converged", "_notes")
    if "llf" in fit.fields:
        estimates |= fit.pick("llf", "_model_cov")
    return {
        "kind": kind,
        "options": fit.pick("alpha", "_robust") | options,
        "data": source_state(fit["_sample"]),
        "estimates": estimates,
    }


def _cox(fit: Record) -> State:
    return _shared(fit, "cox", ties=fit["ties"]) | {"unsettled": fit["_maximum"]["moving"]}


def _partitioned_cox(fit: Record) -> State:
    baseline = fit["_known_baseline"]
    timeline = baseline["timeline"]
    null, null_meat = fit["_at_zero"]
    sums = {
        **fit["_scaling"].pick("centres", "scales", "offset_centres"),
        "timeline": {"strata": timeline["strata"]["offsets"], **timeline.pick("times", "end")},
        **baseline.pick("hazard", "hazard_se", "hazard_slope", "shift"),
        "null_loglik": null["loglik"],
        "null_score": null["score"],
        "null_information": null["information"],
        "null_meat": null_meat,
    }
    return _shared(fit, "cox", ties=fit["ties"]) | {"sums": sums}


def _aalen(fit: Record) -> State:
    # The option was stored as the user spelt it, but the coefficients are those of constant terms.
    design = fit["_sample"]["predictors"]["design"]
    coefficients = set(fit["_names"])
    constant = [
        term["name"] for term in design["terms"] if design["names"][term["first"]] in coefficients
    ]
    max_time, min_at_risk = fit["_limits"]
    return _shared(
        fit,
        "aalen",
        method=fit["method"],
        constant=constant,
        max_time=max_time,
        min_at_risk=min_at_risk,
    )


def _partitioned_aalen(fit: Record) -> State:
    return _aalen(fit) | sums_state(fit)


def _aft(fit: Record) -> State:
    return _shared(fit, "aft", dist=fit["dist"]) | fit.pick("_root")


def _bayes(fit: Record) -> State:
    shared = _shared(fit, "bayes aft", dist=fit["dist"], draws=fit["_chains"].shape[1])
    return shared | {"family": family_state(fit["_family"]), **fit.pick("_chains", "_priors")}


def _semiparametric(fit: Record) -> State:
    slopes = fit.pick("_beta", "_centres", "_to_standard", "_offset_centre")
    return {
        **_shared(fit, "semiparametric aft", method=fit["method"]),
        "slopes": slopes | {"cov": fit["_beta_cov"]},
        "cycle_length": fit["cycle_length"],
    }


def _repairable(fit: Record) -> State:
    return _shared(fit, "poisson process", model=fit["model"])


# The state of the model behind each class of fit.
MODELS: dict[str, Callable[[Record], State]] = {
    "CoxFit": _cox,
    "PartitionedCoxFit": _partitioned_cox,
    "AalenFit": _aalen,
    "PartitionedAalenFit": _partitioned_aalen,
    "AFTFit": _aft,
    "PartitionedAFTFit": _aft,
    "BayesAFTFit": _bayes,
    "SemiparametricAFTFit": _semiparametric,
    "RepairableFit": _repairable,
}
