"""Run simulation studies and write their tables: python benchmarks/simulation.py [PATTERN].

A study is a function of a random generator that returns one value per line of its table. Sample i
always has the same seed, so more samples extend a run and never replace it.
"""

import argparse
import importlib
import os
import pkgutil
import re
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import studies
from tables import update_table

import survproc as sp

for module in pkgutil.iter_modules(studies.__path__):
    importlib.import_module(f"studies.{module.name}")


def one(name, lines, sample):
    with warnings.catch_warnings(action="ignore", category=sp.ConvergenceWarning):
        return studies.STUDIES[name].draw(sample, lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "pattern", nargs="?", default="", help="studies to run, by regular expression"
    )
    parser.add_argument(
        "--samples", type=int, help="a trial run of this size, which writes nothing"
    )
    parser.add_argument(
        "--workers", type=int, help="processes to use; by default one for each core"
    )
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(options.workers, mp_context=get_context("spawn")) as pool:
        for name, study in studies.STUDIES.items():
            if not re.search(options.pattern, f"{study.table.name} {name}"):
                continue
            began, outcomes, lines = time.perf_counter(), [], None
            for count in [options.samples] if options.samples else study.sizes:
                samples = range(len(outcomes), count)
                outcomes += pool.map(partial(one, name, lines), samples, chunksize=5)
                if not (lines := study.table.off_target(outcomes)):
                    break
            rows = study.table.rows(name, outcomes)
            print(*(" | ".join(row) for row in rows), sep="\n", end=" ")
            print(f"({time.perf_counter() - began:.0f} s)", flush=True)
            if not options.samples:
                update_table(study.table.page, study.table.name, study.table.header, rows)


if __name__ == "__main__":
    main()
