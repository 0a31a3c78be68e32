"""Read Stata, SPSS and SAS files through pyreadstat."""

import io
from functools import partial

import pandas as pd

from survproc.data.files.labelled import Code, Variable, labelled_frame
from survproc.data.files.options import Options, reader
from survproc.errors import DataError

_FUNCTIONS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}


def _is_declared_missing(code: Code, ranges: list[dict[str, Code]]) -> bool:
    return any(sorted([span["lo"], code, span["hi"]])[1] == code for span in ranges)


def read_statistical(content: bytes, kind: str, options: Options) -> pd.DataFrame:
    read = partial(getattr(reader("pyreadstat", kind), _FUNCTIONS[kind]), encoding=options.encoding)
    try:
        frame, about = read(io.BytesIO(content), dates_as_pandas_datetime=True)
        ranges = {}
        if kind == "SPSS":
            _, declared = read(io.BytesIO(content), metadataonly=True, user_missing=True)
            ranges = declared.missing_ranges
        # As a time of day, a duration would start again at 24 hours.
        if clocks := [name for name in frame if pd.api.types.infer_dtype(frame[name]) == "time"]:
            raw, _ = read(io.BytesIO(content), usecols=clocks, disable_datetime_conversion=True)
            for name in clocks:
                frame[name] = pd.to_timedelta(raw[name], unit="ms" if kind == "Stata" else "s")
    # Besides its own errors, pyreadstat lets through those of decoding and of dates.
    except Exception as error:
        raise DataError(
            f"The file is not a sound {kind} file ({error}). If its text is in a legacy code page, "
            "name that with encoding= (--encoding)."
        ) from None
    if kind == "SAS transport" and len(content) % 80:
        raise DataError("The SAS transport file is cut short: its last record is not whole.")

    variables = []
    for name, values in frame.items():
        is_text = pd.api.types.infer_dtype(values) == "string"
        if is_text:
            # These programs have no other way to leave a text missing.
            values = values.mask(values == "")
        elif values.dtype == object and pd.api.types.infer_dtype(values) in ("date", "datetime"):
            values = values.astype("datetime64[us]")
        elif values.dtype == object:
            values = pd.to_numeric(values)
        labels = {
            code: label
            for code, label in about.variable_value_labels.get(name, {}).items()
            # The letters among the codes of a number are Stata's and SAS's missing values.
            if isinstance(code, str) == is_text
            and not _is_declared_missing(code, ranges.get(name, []))
        }
        variables.append(Variable(name, values, about.column_names_to_labels.get(name), labels))
    return labelled_frame(variables, options.value_labels)
