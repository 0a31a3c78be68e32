"""Variables with labels, as Stata, SPSS, SAS and R keep them."""

import re
from collections import Counter
from dataclasses import dataclass, field

import pandas as pd

from survproc.data.files.numbers import EXACT_INTEGERS, is_missing
from survproc.errors import warn

Code = float | str
_NO_ANSWER = re.compile(r"(?i)missing|unknown|refused|no answer|(not|don.t) (know|applic|record)")


@dataclass(frozen=True)
class Variable:
    name: str
    values: pd.Series
    label: str | None = None
    # Without the codes that stand for missing.
    value_labels: dict[Code, str] = field(default_factory=dict)


def _whole(code: Code) -> Code:
    is_whole = isinstance(code, float) and code.is_integer() and abs(code) < EXACT_INTEGERS
    return int(code) if is_whole else code


def _categories(values: pd.Series, labels: dict[Code, str]) -> pd.Series:
    counts = Counter(labels.values())
    # Two codes with one label stay apart.
    names = [label if counts[label] == 1 else f"{label} ({code})" for code, label in labels.items()]
    positions = pd.Index(list(labels)).get_indexer(values)
    return pd.Series(pd.Categorical.from_codes(positions, names))


def _warn_of_undeclared(name: str, values: pd.Series, labels: dict[Code, str]) -> None:
    for code, label in labels.items():
        if (is_missing(label) or _NO_ANSWER.search(label)) and (values == code).any():
            warn(
                f"In column {name!r}, {code!r} is labelled {label!r}, but the file does not declare "
                f"it missing, so it counts as a value. To leave it out: data[{name!r}] = "
                f"data[{name!r}].mask(data[{name!r}] == {code!r})."
            )


def labelled_frame(variables: list[Variable], as_categories: bool) -> pd.DataFrame:
    """A column becomes categories if each of its values has a label.

    One that is labelled in part, as a score is at its ends, keeps its numbers.
    """
    columns = {}
    value_labels = {}
    for variable in variables:
        values = variable.values
        labels = {_whole(code): label for code, label in sorted(variable.value_labels.items())}
        if labels:
            value_labels[variable.name] = labels
        if labels and as_categories and values.dtype.kind not in "mM":
            if values.dropna().isin(list(labels)).all():
                values = _categories(values, labels)
            else:
                _warn_of_undeclared(variable.name, values, labels)
        columns[variable.name] = values
    frame = pd.DataFrame(columns)
    frame.attrs["labels"] = {each.name: each.label for each in variables if each.label}
    frame.attrs["value_labels"] = value_labels
    return frame
