"""The command line: ``survproc MODEL FORMULA DATA``."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import survproc as sp

_MODELS: dict[str, Any] = {
    "km": sp.kaplan_meier,
    "na": sp.nelson_aalen,
    "logrank": sp.logrank,
    "cox": sp.cox,
}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="survproc", description=sp.__doc__)
    parser.add_argument("model", choices=_MODELS)
    parser.add_argument("formula")
    parser.add_argument("data", help="a CSV file, or one of: " + ", ".join(sp.datasets.names()))
    parser.add_argument("--plot", metavar="FILE")
    options = parser.parse_args(arguments)
    try:
        bundled = options.data in sp.datasets.names() and not Path(options.data).is_file()
        data = sp.datasets.load(options.data) if bundled else pd.read_csv(options.data)
        with warnings.catch_warnings(action="ignore", category=sp.ConvergenceWarning):
            result = _MODELS[options.model](options.formula, data)
        print(result)
        if options.plot:
            drawn: Any = (
                sp.kaplan_meier(options.formula, data) if options.model == "logrank" else result
            )
            drawn.plot().figure.savefig(options.plot, dpi=150)
    except (ValueError, OSError) as error:
        print(f"survproc: {error}", file=sys.stderr)
        return 1
    return 0
