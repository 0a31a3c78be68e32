"""Conditions that Python groups otherwise than R does, or than they read."""

import ast
import re
from collections.abc import Iterator

TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|.""", re.DOTALL)


def _nodes(source: str) -> list[ast.AST]:
    try:
        return list(ast.walk(ast.parse(source, mode="eval")))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return []


def _pieces(text: str) -> Iterator[str]:
    """The text cut at each & and | outside brackets, with those signs."""
    depth = 0
    start = 0
    for token in TOKEN.finditer(text):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if depth == 0 and token[0] in "&|":
            yield text[start : token.start()].strip()
            yield token[0]
            start = token.end()
    yield text[start:].strip()


def _is_bare_comparison(piece: str) -> bool:
    return any(
        isinstance(node, ast.Compare) and node.col_offset == 0 for node in _nodes(piece)[1:2]
    )


def _tests_bits(node: ast.Compare) -> bool:
    """As in ``flags & 4 > 0``, where Python's grouping is the one meant."""
    return (
        len(node.ops) == 1
        and isinstance(node.left, ast.BinOp)
        and isinstance(node.left.op, ast.BitAnd | ast.BitOr)
        and isinstance(node.left.right, ast.Constant | ast.Compare)
    )


def parentheses_advice(source: str) -> str | None:
    """What to write, if & or | stands bare beside a comparison.

    >>> parentheses_advice("I(age > 50 & male == 1)").partition(": ")[2]
    'write I((age > 50) & (male == 1))'
    """
    mended = source = source.strip()
    for node in _nodes(source) if re.search("[&|]", source) else ():
        if isinstance(node, ast.Compare) and not _tests_bits(node):
            text = ast.get_source_segment(source, node) or ""
            pieces = [f"({p})" if _is_bare_comparison(p) else p for p in _pieces(text)]
            mended = mended.replace(text, " ".join(pieces)) if len(pieces) > 1 else mended
    if mended == source:
        return None
    return f"& and | bind before a comparison does, so each needs parentheses: write {mended}"


def connective_advice(source: str) -> str | None:
    """What to write for ``and``, ``or``, ``not`` and ``a < x < b``, which take no columns."""
    for node in _nodes(source.strip()):
        if isinstance(node, ast.BoolOp | ast.Not) or len(getattr(node, "ops", ())) > 1:
            return (
                "conditions on columns are joined by & and |, and negated by ~, each in "
                "parentheses, as in I((x > 1) & (x < 5))"
            )
    return None
