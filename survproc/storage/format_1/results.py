"""The state of each class of result that the release had."""

from collections.abc import Callable

import numpy as np

from survproc.storage.format_1.curves import curves_state, form_state
from survproc.storage.format_1.fits import MODELS
from survproc.storage.format_1.records import Record
from survproc.storage.format_1.sources import source_state
from survproc.storage.state import Damaged, State

# The release told these notes from the others by their words alone.
_UNTESTABLE = "exactly by construction, so there is nothing to test."
_TOO_FEW_DRAWS = (
    "With so few draws no simulated test can stay significant after adjustment: raise draws=."
)


def _fit(fit: Record) -> State:
    return {"kind": "fit", "model": MODELS[fit.name](fit)}


def _curves(curves: Record) -> State:
    return {"kind": "curves", "curves": curves_state(curves)}


def _process(process: Record) -> State:
    return {"kind": "counting process", "data": source_state(process["_sample"])}


def _test(test: Record) -> State:
    shown = test.pick("_title", "_table", "_facts", "_notes")
    return {"kind": "test", **test.pick("statistic", "df", "pvalue"), **shown}


def _contrasts(contrasts: Record) -> State:
    return {"kind": "contrasts", **contrasts.pick("_table")}


def _term_effect(effect: Record) -> State:
    return {"kind": "term effect", **effect.pick("reference", "_table", "_observed", "_ratio_name")}


# Reliability


def _life(fit: Record) -> State:
    return {
        "kind": "life distribution",
        **fit.pick("method", "alpha", "_robust", "_theta", "_cov", "llf", "converged", "_notes"),
        "data": source_state(fit["_sample"]),
        "right_truncation": fit["_latest"],
        "form": form_state(fit["_likelihood"]["form"]),
    }


def _life_and_censoring(fit: Record) -> State:
    return {
        "kind": "life and censoring",
        "life": _life(fit["life"]),
        "censoring": _life(fit["censoring"]),
    }


def _life_test(test: Record) -> State:
    plan = test["plan"]
    # In a pickle the plan is a live object, which the user may hold too.
    stated = plan.fields if isinstance(plan, Record) else vars(plan)
    return {
        "kind": "life test",
        "plan": {name: stated[name] for name in ("units", "replacement", "time", "failures")},
        **test.pick("failures", "total_time", "alpha", "_downtime"),
        "last_failure": test["_last"],
    }


# Charts and checks


def _layer(series: Record) -> State:
    points = {"x": np.asarray(series["x"]), "y": np.asarray(series["y"])}
    return series.pick("kind", "name", "texts", "stepped") | points


def _panel(panel: Record) -> State:
    return {
        **panel.pick("x_label", "y_label", "title", "log_x"),
        "ticks": np.array(list(panel["ticks"]), dtype=float),
        "tick_labels": list(panel["ticks"].values()),
        "layers": [_layer(series) for series in panel["series"]],
    }


def _chart(chart: Record) -> State:
    return {
        "kind": "chart",
        **chart.pick("_title", "_reading"),
        "table": chart["_frame"],
        "panels": [_panel(panel) for panel in chart["_panels"]],
    }


def _check(check: Record) -> State:
    notes = check["notes"]
    shared = {
        **check.pick("_title", "_facts", "_table"),
        "limits": [note for note in notes if not note.endswith(_UNTESTABLE)],
        "untestable": [note for note in notes if note.endswith(_UNTESTABLE)],
    }
    if check.name == "SchoenfeldCheck":
        model = MODELS["CoxFit"](check["_fit"])
        return {"kind": "Schoenfeld check", **shared, "model": model, **check.pick("_transform")}
    return {
        "kind": "process check",
        **shared,
        **check.pick("_axes", "_x", "_grid", "_spread", "_continuous"),
        "observed": check["_values"],
        "simulated": check["_cloud"],
    }


def _diagnosis(diagnosis: Record) -> State:
    positions: dict[Record, int] = {}
    lines = []
    for line in diagnosis["_lines"]:
        position = positions.setdefault(line["check"], len(positions))
        lines.append({**line.pick("kind", "term", "row", "panel", "finding"), "check": position})
    notes = diagnosis["_notes"]
    return {
        "kind": "diagnosis",
        **diagnosis.pick("alpha", "_formula", "_table"),
        "notes": [note for note in notes if note != _TOO_FEW_DRAWS],
        "too_few_draws": _TOO_FEW_DRAWS in notes,
        "checks": [_check(check) for check in positions],
        "lines": lines,
    }


RESULTS: dict[str, Callable[[Record], State]] = {
    **dict.fromkeys(MODELS, _fit),
    "Curves": _curves,
    "ContinuousCurves": _curves,
    "CountingProcess": _process,
    "HypothesisTest": _test,
    "Contrasts": _contrasts,
    "TermEffect": _term_effect,
    "LifeFit": _life,
    "JointFit": _life_and_censoring,
    "PlanResult": _life_test,
    "Chart": _chart,
    "ProcessCheck": _check,
    "SchoenfeldCheck": _check,
    "Diagnosis": _diagnosis,
}


def result_state(result: Record) -> State:
    if result.name not in RESULTS:
        raise Damaged("it holds no result")
    return RESULTS[result.name](result)
