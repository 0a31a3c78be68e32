"""Labels that a person would take for the same."""

import ast
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import pandas as pd

from survproc.data.expressions import Expression
from survproc.data.functions import column_placeholder
from survproc.data.tables import Table, listing
from survproc.errors import DataError, warn

_MOST_LABELS = 5000
_MOST_REMEMBERED = 20


def _spelling(label: str) -> str:
    return "".join(unicodedata.normalize("NFKC", label).casefold().split()).removesuffix(".")


def _shown(group: list[str]) -> str:
    look_the_same = len({unicodedata.normalize("NFKC", label) for label in group}) < len(group)
    return " and ".join(map(ascii if look_the_same else repr, group[:4]))


def spelling_note(name: str, labels: pd.Index) -> str | None:
    """Labels that differ only in case, spacing, a final full stop or Unicode form."""
    if labels.dtype.kind != "O" or len(labels) > _MOST_LABELS:
        return None
    alike: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            alike.setdefault(_spelling(label), []).append(label)
    twins = [group for group in alike.values() if len(group) > 1]
    if not twins:
        return None
    return (
        f"{name} has labels that differ only in spelling, and count as different: "
        f"{'; '.join(map(_shown, twins[:3]))}. If they mean the same, recode them."
    )


def compared_labels(expressions: Iterable[Expression], table: Table) -> dict[str, pd.Index]:
    """For each column in a comparison such as centre == "North", its labels and those in the term.

    A comparison makes no levels, and so hides the labels that it misses.
    """
    found: dict[str, dict[object, None]] = {}
    for expression in expressions:
        code = expression.code
        if not expression.compares_labels:
            continue
        texts = [name for name in expression.columns if table.column(name).dtype.kind == "O"]
        for name in texts:
            if name not in found:
                found[name] = dict.fromkeys(table.column(name).unique()[: _MOST_LABELS + 1])
        if (
            len(texts) == 1
            and not expression.calls_own_code
            and not re.search(r"map|replace", code)
        ):
            constants = (n.value for n in ast.walk(ast.parse(code)) if isinstance(n, ast.Constant))
            found[texts[0]] |= dict.fromkeys(text for text in constants if isinstance(text, str))
    return {name: pd.Index(list(labels), dtype=object) for name, labels in found.items()}


def knowing_labels(expression: Expression, rows: Table) -> Expression:
    """The term with the labels of the columns that it compares, if they are too few to name anyone."""
    if expression.types is None or not expression.compares_labels:
        return expression
    types = []
    for name, kind in zip(expression.columns, expression.types, strict=True):
        labels = rows.column(name).dropna().unique() if kind.family == "text" else ()
        is_few = 0 < len(labels) <= min(_MOST_REMEMBERED, len(rows) / 5)
        types.append(replace(kind, labels=tuple(sorted(labels))) if is_few else kind)
    return replace(expression, types=tuple(types))


def _unseen_notes(expression: Expression, table: Table) -> Iterator[tuple[str, str]]:
    """For each compared column that has a label which the fit never met, its name and a note."""
    for name, kind in zip(expression.columns, expression.types or (), strict=False):
        if kind.labels is None or table.column(name).dtype.kind != "O":
            continue
        present = table.column(name).dropna().unique()
        unseen = [
            label
            for label in present
            if label not in kind.labels and repr(label) not in expression.code
        ]
        if unseen:
            note = (
                f"{name} has {listing(unseen)}, which the fitted data did not, so {expression.source} "
                f"takes it for none of {listing(kind.labels, 10)}. If it means one of those, recode it."
            )
            yield name, note


def warn_of_near_misses(expressions: Sequence[Expression], table: Table) -> None:
    """For new data, in which a comparison would score "m" or "Male" as not "M"."""
    notes = dict(pair for each in expressions for pair in _unseen_notes(each, table))
    for name, labels in compared_labels(expressions, table).items():
        if note := spelling_note(name, labels):
            notes[name] = note
    for note in notes.values():
        warn(note)


def _numbers_only(node: ast.expr) -> bool:
    items = node.elts if isinstance(node, ast.List | ast.Tuple | ast.Set) else [node]
    return bool(items) and all(
        isinstance(item, ast.Constant) and isinstance(item.value, int | float) for item in items
    )


def refuse_labels_against_numbers(expression: Expression, table: Table) -> None:
    """``status == 1`` would be false in every row of a column of "Alive" and "Dead"."""
    texts = {
        column_placeholder(i): expression.columns[i]
        for i, kind in enumerate(expression.types or ())
        if kind.family == "text"
    }
    for node in ast.walk(ast.parse(expression.code)) if texts else ():
        match node:
            case (
                ast.Compare(ast.Name(name), [ast.Eq() | ast.NotEq()], [value])
                | ast.Compare(value, [ast.Eq() | ast.NotEq()], [ast.Name(name)])
                | ast.Call(ast.Attribute(ast.Name(name), "isin" | "eq" | "ne"), [value])
            ) if name in texts and _numbers_only(value):
                labels = table.column(texts[name]).dropna().unique()
                if len(labels):
                    raise DataError(
                        f"In {expression.source}, {texts[name]} holds the labels {listing(labels)}, "
                        f"and no label equals {ast.unparse(value)}. Compare it with a label, in quotes."
                    )
