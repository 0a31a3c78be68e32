"""Take a formula apart: its response, covariate terms, strata and offsets. Nothing is evaluated."""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache

import patsy

from survproc.errors import DataError

_FORMS = "Surv(time, event), Surv(start, stop, event), Surv(time) or Interval(lower, upper)"
_ROLES = {
    ("Surv", 1): ("stop",),
    ("Surv", 2): ("stop", "event"),
    ("Surv", 3): ("start", "stop", "event"),
    ("Interval", 2): ("stop", "upper"),
    ("Interval", 3): ("start", "stop", "upper"),
}
_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|.""", re.DOTALL)


@dataclass(frozen=True)
class RightSide:
    """Source text of each part. A term is the tuple of factors that it multiplies."""

    terms: tuple[tuple[str, ...], ...]
    strata: tuple[str, ...]
    offsets: tuple[str, ...]
    intercept: bool

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))


def split_formula(formula: str) -> tuple[dict[str, str], RightSide]:
    """The response's expressions by role, and the right side."""
    if not isinstance(formula, str):
        raise DataError(
            'The first argument must be a formula such as "Surv(time, event) ~ x", not '
            f"{type(formula).__name__}."
        )
    depth = 0
    for token in _TOKEN.finditer(formula):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if token[0] == "~" and depth == 0:
            return _response(formula[: token.start()]), parse_right_side(formula[token.end() :])
    return _response(formula), parse_right_side("1")


def _parse(source: str) -> ast.expr:
    try:
        return ast.parse(source.strip(), mode="eval").body
    except SyntaxError:
        raise DataError(
            f"{source.strip()!r} in the formula is not valid Python. Check its brackets, and "
            'quote a name with spaces or dots as in Q("my column").'
        ) from None


def _call(node: ast.expr) -> tuple[str, list[str]]:
    """The function and arguments of a plain call; an empty name for anything else."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
        return node.func.id, [ast.unparse(argument) for argument in node.args]
    return "", []


def _response(text: str) -> dict[str, str]:
    name, arguments = _call(_parse(text)) if text.strip() else ("", [])
    if (name, len(arguments)) not in _ROLES:
        raise DataError(f"The left side of the formula must be {_FORMS}, not {text.strip()!r}.")
    return dict(zip(_ROLES[name, len(arguments)], arguments, strict=True))


@lru_cache(maxsize=256)
def parse_right_side(text: str) -> RightSide:
    if re.search(r"(^|\+)\s*\.\s*($|[-+])", text):
        raise DataError("A formula cannot use '.' for all other columns. List them, joined by +.")
    try:
        described = patsy.ModelDesc.from_formula(" ".join(text.split("\n")).strip() or "1")
    except patsy.PatsyError as error:
        where = f"\n{error.origin.caretize(indent=4)}" if error.origin else ""
        raise DataError(f"The formula cannot be read: {error.message}.{where}") from None
    except Exception:
        raise DataError(f"The formula {text.strip()!r} cannot be read. Check its quotes.") from None
    if described.lhs_termlist:
        raise DataError("The formula has more than one ~.")

    terms, special = [], {"strata": list[str](), "offset": list[str]()}
    for term in described.rhs_termlist:
        factors = tuple(factor.code for factor in term.factors)
        calls = [_call(_parse(code)) for code in factors]
        if not any(name in special for name, _ in calls):
            terms.append(factors)
            continue
        name, arguments = calls[0]
        if len(calls) > 1:
            raise DataError(
                f"In {':'.join(factors)}, strata() and offset() cannot join an interaction. For "
                "an effect of x in each stratum g, write x:C(g) + strata(g)."
            )
        if not arguments or (name == "offset" and len(arguments) > 1):
            raise DataError(f"{factors[0]} is not understood. Write strata(a, b) or offset(x).")
        special[name] += arguments
    return RightSide(
        terms=tuple(sorted(filter(None, terms), key=len)),
        strata=tuple(dict.fromkeys(special["strata"])),
        offsets=tuple(special["offset"]),
        intercept=() in terms,
    )
