"""The state of one expression of a formula, and the trust that running it again needs."""

import re
from importlib import import_module
from typing import cast

import pandas as pd

from survproc.data.column_types import FAMILIES, ColumnType
from survproc.data.expressions import Expression
from survproc.data.functions import column_placeholder
from survproc.data.interpreter import objection
from survproc.data.safe_set import safe_object
from survproc.data.transforms import checked_transform
from survproc.storage.encoding import Outside
from survproc.storage.state import Fields, NeedsAction, State, Trust

_TRUST = "If you trust the file, pass trusted=True."


def expression_state(expression: Expression) -> State:
    if expression.is_column and expression.source == expression.columns[0]:
        return {"column": expression.source}
    return {
        "source": expression.source,
        "code": expression.code,
        "columns": list(expression.columns),
        "values": expression.scope,
        "learned": [
            expression.transforms.get(slot)
            for slot in range(max(expression.transforms, default=-1) + 1)
        ],
        "interpreted": expression.interpreted,
        "types": None if expression.types is None else list(map(_type_state, expression.types)),
        "fingerprint": expression.fingerprint,
    }


def _type_state(kind: ColumnType) -> State:
    example = None if kind.example is None else kind.example.to_frame("example")
    labels = None if kind.labels is None else list(kind.labels)
    return {
        "family": kind.family,
        "categorical": kind.categorical,
        "example": example,
        "labels": labels,
    }


def _read_type(fields: Fields) -> ColumnType:
    family = fields.text("family", FAMILIES)
    categorical = fields.flag("categorical")
    labels = fields.texts("labels") if fields.has("labels") else None
    if not fields.has("example"):
        return ColumnType(family, categorical, None, labels)
    frame = fields.frame("example")
    wanted = pd.CategoricalDtype if categorical else pd.DatetimeTZDtype
    is_sound = frame.shape == (0, 1) and isinstance(frame.dtypes.iloc[0], wanted)
    fields.require(is_sound, "example", "is not an empty column of that type")
    return ColumnType(family, categorical, frame.iloc[:, 0].rename(None), labels)


def _find_outside(name: str, outside: Outside, trust: Trust) -> object:
    """A trusted file's functions are looked up first among the caller's names."""
    safe = safe_object(outside.module, outside.name)
    if safe is not None:
        return safe
    if not trust.trusted:
        raise NeedsAction(
            f"The formula uses {name}, which is code from outside the safe set. {_TRUST}"
        )
    if name in trust.caller:
        return trust.caller[name]
    try:
        module = import_module(outside.module)
        return module if outside.name is None else getattr(module, outside.name)
    except (ImportError, AttributeError, ValueError):
        raise NeedsAction(
            f"The formula uses {name}, which the file does not hold. Define it before loading."
        ) from None


def _resolved(name: str, value: object, trust: Trust) -> object:
    def item(each: object) -> object:
        # A function in a list is looked for under its own name, and not that of the list.
        return _resolved((each.name or name) if isinstance(each, Outside) else name, each, trust)

    if isinstance(value, Outside):
        return _find_outside(name, value, trust)
    if isinstance(value, list | tuple):
        return type(value)(map(item, value))
    if isinstance(value, dict):
        return {key: item(each) for key, each in value.items()}
    return value


def read_expression(fields: Fields) -> Expression:
    if fields.has("column"):
        return Expression.of_column(fields.text("column"))
    source = fields.text("source")
    code = fields.text("code")
    columns = tuple(fields.labels("columns"))
    fields.require(code != "_column0" or len(columns) == 1, "columns", "has the wrong length")
    values = fields.part("values")
    scope = {name: _resolved(name, values.value(name), fields.trust) for name in values.names()}
    learned = enumerate(fields.value("learned", list))
    transforms = {slot: checked_transform(state) for slot, state in learned if state is not None}
    # A term that once came from an untrusted file never earns trust by being saved again.
    interpreted = fields.flag("interpreted") or not fields.trust.trusted
    piece = objection(code, len(columns), scope) if interpreted else None
    if piece is not None:
        names = {column_placeholder(i): str(name) for i, name in enumerate(columns)}
        piece = re.sub(r"\w+", lambda word: names.get(word[0], word[0]), piece)
        raise NeedsAction(
            f"The term {source} would run Python code outside the safe set: {piece}. {_TRUST}"
        )
    types = tuple(map(_read_type, fields.parts("types"))) if fields.has("types") else None
    fields.require(types is None or len(types) == len(columns), "types", "have the wrong length")
    return Expression(
        source,
        code,
        cast(tuple[str, ...], columns),
        scope,
        transforms,
        interpreted,
        types,
        fields.optional_text("fingerprint"),
    )
