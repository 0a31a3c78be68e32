"""The state of the terms ``tt``, ``ridge``, ``pspline`` and ``frailty``."""

import numpy as np

from survproc.data.design import Design
from survproc.data.special_terms import (
    FRAILTY_LAWS,
    TIME,
    TIME_SHAPES,
    Frailty,
    Penalty,
    SpecialTerms,
    TimeEffect,
)
from survproc.storage.expressions import expression_state, read_expression
from survproc.storage.state import Fields, State

_LARGEST = float(np.finfo(float).max)


def special_state(special: SpecialTerms) -> State | None:
    if not special:
        return None
    effects = [
        {
            "source": effect.source,
            "shape": effect.shape,
            "breaks": effect.breaks,
            "function": effect.function and expression_state(effect.function),
            "with_constant": effect.with_constant,
        }
        for effect in special.time_effects
    ]
    penalties = [vars(penalty) | {"terms": list(penalty.terms)} for penalty in special.penalties]
    frailty = special.frailty
    return {
        "time_effects": effects,
        "penalties": penalties,
        "frailty": frailty and vars(frailty) | {"by": expression_state(frailty.by)},
    }


def _optional(fields: Fields, name: str, low: float, high: float = _LARGEST) -> float | None:
    return fields.number(name, low, high) if fields.has(name) else None


def _read_time_effect(fields: Fields, further: dict[str, Design]) -> TimeEffect:
    source = fields.text("source", further)
    fields.require(len(further[source].terms) == 1, "source", "does not name one term")
    shape = fields.text("shape", TIME_SHAPES)
    breaks = fields.finite("breaks", None, low=5e-324)
    enough = {"steps": 1, "spline": 2}.get(shape, 0) <= len(breaks) <= 60
    fields.require(enough and (np.diff(np.log(breaks)) > 0).all(), "breaks", "do not increase")
    fields.require(fields.has("function") == (shape == "function"), "function", "is out of place")
    function = read_expression(fields.part("function")) if shape == "function" else None
    fields.require(
        function is None or set(function.columns) <= {TIME}, "function", "is not one of time"
    )
    return TimeEffect(source, shape, breaks, function, fields.flag("with_constant"))


def _read_penalty(fields: Fields, design: Design) -> Penalty:
    widths = {term.name: term.last - term.first for term in design.terms}
    terms = fields.texts("terms")
    known = terms and len(set(terms)) == len(terms) and set(terms) <= widths.keys()
    fields.require(known, "terms", "are not in the formula")
    fields.require(fields.has("scales") != fields.has("spacing"), "scales", "are out of place")
    width = sum(widths[term] for term in terms)
    return Penalty(
        fields.text("source"),
        terms,
        _optional(fields, "strength", 0),
        _optional(fields, "df", 1e-300, width),
        fields.finite("scales", width, low=0) if fields.has("scales") else None,
        _optional(fields, "spacing", 1e-300),
    )


def _read_frailty(fields: Fields) -> Frailty:
    levels = fields.index("levels")
    fields.require(len(levels) > 1 and levels.is_unique, "levels", "are not distinct groups")
    return Frailty(
        fields.text("source"),
        read_expression(fields.part("by")),
        levels,
        fields.text("dist", FRAILTY_LAWS),
        _optional(fields, "variance", 0, 1000),
        fields.flag("sparse"),
    )


def read_special(fields: Fields, design: Design, further: dict[str, Design]) -> SpecialTerms:
    return SpecialTerms(
        tuple(_read_time_effect(part, further) for part in fields.parts("time_effects")),
        tuple(_read_penalty(part, design) for part in fields.parts("penalties")),
        _read_frailty(fields.part("frailty")) if fields.has("frailty") else None,
    )
