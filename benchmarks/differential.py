"""Compare survproc with R's survival package on thousands of tiny awkward data sets.

    python benchmarks/differential.py [--cases 2400] [--seed 0] [--show NUMBER]

Every disagreement must pass the test of a cause that docs/methods.md lists, or the exit status is 1.
It needs R with the packages survival and jsonlite.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from against_r.answers import answer
from against_r.cases import Case, make_case
from against_r.causes import Comparison, Values

HERE = Path(__file__).parent


def _numbers(named: dict[str, list[float | str]] | list[None]) -> Values:
    """JSON has R's NA, NaN and Inf as text, and an empty named list as an array."""
    return {
        name: np.array([np.nan if value == "NA" else float(value) for value in values])
        for name, values in dict(named).items()
    }


def compare(cases: list[Case]) -> list[Comparison]:
    """One R process answers the whole batch while survproc does the same."""
    with tempfile.TemporaryDirectory() as folder:
        questions = Path(folder, "cases.json")
        replies = Path(folder, "answers.json")
        questions.write_text(json.dumps([case.for_r() for case in cases]))
        with subprocess.Popen(["Rscript", HERE / "differential.R", questions, replies]) as r:
            try:
                ours = [answer(case) for case in cases]
                failed = r.wait(timeout=60 + len(cases) / 4)
            finally:
                r.kill()
        if failed:
            sys.exit("R failed.")
        theirs = json.loads(replies.read_text())
    return [
        Comparison(
            case,
            own,
            _numbers(other["r"]),
            {name: _numbers(by_cause) for name, by_cause in dict(other["instead"]).items()},
        )
        for case, own, other in zip(cases, ours, theirs, strict=True)
    ]


def listed_causes() -> set[str]:
    """The first column of the table of differences from R."""
    methods = (HERE.parent / "docs" / "methods.md").read_text(encoding="utf-8")
    _, table = methods.split("## Deliberate differences from R")
    return {line.split("|")[1].strip() for line in table.splitlines() if line.startswith("|")}


def report(comparisons: list[Comparison]) -> int:
    """Print the counts and each unlisted disagreement, and return how many of those there are."""
    listed = listed_causes()
    compared: Counter[str] = Counter()
    agreeing: Counter[str] = Counter()
    by_cause: Counter[str] = Counter()
    unlisted = 0
    for found in comparisons:
        analysis = found.case.analysis
        for name, causes in found.outcomes():
            compared[analysis] += 1
            agreeing[analysis] += causes is None
            by_cause.update(causes or [])
            if causes is not None and not (causes and listed.issuperset(causes)):
                unlisted += 1
                print(f"Unlisted: case {found.case.number}, {analysis}, {name} {causes or ''}")
                print(f"  survproc {found.ours[name]}\n  R        {found.of_r(name)}")

    print("| Analysis | Data sets | Quantities | Equal to R's |\n| --- | --- | --- | --- |")
    for analysis, count in Counter(found.case.analysis for found in comparisons).items():
        print(f"| {analysis} | {count:,} | {compared[analysis]:,} | {agreeing[analysis]:,} |")
    print("\n| Cause | Quantities |\n| --- | --- |")
    for cause, count in by_cause.most_common():
        print(f"| {cause} | {count:,} |")
    print(f"\nUnlisted disagreements: {unlisted}")
    return unlisted


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=2400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--show", type=int, nargs="+", help="print and run these cases alone")
    arguments = parser.parse_args()
    cases = [
        make_case(arguments.seed, number) for number in arguments.show or range(arguments.cases)
    ]
    for case in cases if arguments.show else ():
        print(case.analysis, case.options, case.data, sep="\n")
    np.set_printoptions(precision=7, linewidth=200)
    sys.exit(1 if report(compare(cases)) else 0)


if __name__ == "__main__":
    main()
