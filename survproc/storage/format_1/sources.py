"""The formula and the rows of a result, from a ``Sample``, or for a Dask table an ``Outline``."""

import numpy as np
import pandas as pd

from survproc.storage.format_1.records import Record
from survproc.storage.format_1.transforms import from_patsy_attributes
from survproc.storage.state import Damaged, State

_TALLY = ("rows", "events", "subjects", "clusters", "weight", "weighted", "missing", "weightless")


def _expression(expression: Record) -> State:
    source = expression["source"]
    code = expression["code"]
    columns = list(expression["columns"])
    scope = expression["scope"]
    transforms = expression["transforms"]
    # Anything else could hold a name for one test and lack it for the next.
    if not isinstance(scope, dict) or not isinstance(transforms, dict):
        raise Damaged("the values of a term are not a dict")
    if code == "_column0" and columns == [source]:
        return {"column": source}

    slots = max(transforms, default=-1) + 1
    if slots > len(code):
        raise Damaged("a term has more transforms than calls")
    learned = {slot: from_patsy_attributes(attributes) for slot, attributes in transforms.items()}
    return {
        "source": source,
        "code": code,
        "columns": columns,
        "values": scope,
        "learned": [learned.get(slot) for slot in range(slots)],
        # The reader interprets the term all the same, unless the file is trusted.
        "interpreted": False,
    }


def _design(design: Record) -> State:
    names = design["names"]
    factors = [
        {"name": name, "expression": _expression(factor["expression"]), "levels": factor["levels"]}
        for name, factor in design["factors"].items()
    ]
    terms = []
    position = 0
    for term in design["terms"]:
        if not position == term["first"] < term["last"]:
            raise Damaged("the terms of a formula overlap")
        position = term["last"]
        columns = list(names[term["first"] : term["last"]])
        terms.append({"name": term["name"], "columns": columns, "blocks": list(term["blocks"])})
    return {"factors": factors, "terms": terms}


def _groups(groups: Record | None) -> State | None:
    if groups is None:
        return None
    parts = zip(groups["names"], groups["levels"], groups["keys"], strict=True)
    return {"by": [{"name": name, "levels": levels, "keys": keys} for name, levels, keys in parts]}


def _predictors(source: Record) -> State:
    predictors = source["predictors"]
    return {
        "design": _design(predictors["design"]),
        "offsets": [_expression(offset) for offset in predictors["offsets"]],
        "strata_by": [_expression(by) for by in predictors["strata_by"]],
        "strata": _groups(predictors["strata"]),
        "further": {name: _design(side["design"]) for name, (side, _) in source["extras"].items()},
    }


def _matrix(x: np.ndarray, predictors: Record) -> State:
    """The stored columns, so that no term is evaluated anew."""
    return {str(j): x[:, j] for j in range(len(predictors["design"]["names"]))}


def _from_narwhals(series: object) -> pd.Series | None:
    """A column of a Polars or Arrow table; None for a nested one, which no formula can read."""
    import narwhals as nw

    assert isinstance(series, nw.Series)
    if series.implementation.is_pyarrow():
        return series.to_native().to_pandas()
    if isinstance(series.dtype, nw.Enum):
        labels = series.cast(nw.String).to_numpy()
        return pd.Series(pd.Categorical(labels, categories=series.dtype.categories))
    values = series.to_numpy()
    return pd.Series(values) if values.ndim == 1 else None


def table_of_pickle(table: Record) -> pd.DataFrame:
    """Every column of the user's table, and those added to it, in the rows that were used."""
    source = table["_source"]
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(drop=True)
    else:
        columns = {name: _from_narwhals(source.get_column(name)) for name in source.columns}
        flat = {name: column for name, column in columns.items() if column is not None}
        frame = pd.DataFrame(flat, pd.RangeIndex(len(source)))
    for name, column in table["_added"].items():
        frame[name] = column
    if table["rows"] is not None:
        frame = frame.take(table["rows"])
    return frame.set_axis(table["index"])


def _rows(sample: Record) -> State:
    predictors = sample["predictors"]
    strata = predictors["strata"]
    groups = sample["groups"]
    return {
        "table": sample["table"],
        **sample["response"].pick("start", "stop", "event", "upper"),
        "weights": sample["weights"],
        "offset": sample["offset"] if predictors["offsets"] else None,
        "design": _matrix(sample["x"], predictors),
        "further": {name: _matrix(x, side) for name, (side, x) in sample["extras"].items()},
        "stratum": strata and strata["codes"],
        "groups": _groups(groups),
        "group": groups and groups["codes"],
        "id": sample["ids"] and sample["ids"]["names"][0],
        "cluster": sample["clusters"] and sample["clusters"]["names"][0],
        "missing": sample["n_missing"],
        "weightless": sample["n_weightless"],
    }


def _outline(outline: Record) -> State:
    return {
        **outline["tally"].pick(*_TALLY),
        "unit": outline["unit_name"],
        # Its response is one row, which stops at the end of follow-up.
        "last_time": outline["response"]["stop"][0],
        "from_dask": True,
    }


def source_state(source: Record) -> State:
    state = {
        "formula": source["formula"],
        "time_unit": source["response"]["time_unit"],
        "response": {role: _expression(by) for role, by in source["response_by"].items()},
        "predictors": _predictors(source),
    }
    if source.name == "Outline":
        return state | {"outline": _outline(source)}
    return state | {"rows": _rows(source)}
