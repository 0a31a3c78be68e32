"""Save, load and pickle a large Cox fit.

Run as python benchmarks/saving.py.
"""

import argparse
import pickle
import tempfile
import time
from functools import partial
from pathlib import Path

from speed import make_data
from tables import update_table

import survproc as sp

FORMULA = "Surv(time, event) ~ " + " + ".join(f"x{j}" for j in range(10))


def seconds(action):
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def measure(name, write, read, path):
    writing = seconds(partial(write, path))
    reading = seconds(partial(read, path))
    return [name, f"{writing:.2f}", f"{reading:.2f}", f"{path.stat().st_size / 1e6:.1f}"]


def write_pickle(fit, path):
    with path.open("wb") as file:
        pickle.dump(fit, file)


def read_pickle(path):
    with path.open("rb") as file:
        return pickle.load(file)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows = parser.parse_args().rows
    table = []
    with tempfile.TemporaryDirectory() as folder:
        for times in "days", "exact":
            fit = sp.cox(FORMULA, make_data(rows, 10, times))
            ways = {
                "save": (fit.save, sp.load),
                "pickle": (partial(write_pickle, fit), read_pickle),
                "save without rows": (partial(fit.save, rows=False), sp.load),
            }
            for way, (write, read) in ways.items():
                name = f"{rows:,} rows, {'whole days' if times == 'days' else 'exact times'}: {way}"
                table.append(measure(name, write, read, Path(folder) / "fit"))
    print(*table, sep="\n")
    update_table("performance.md", "saving", ("Work", "Write, s", "Read, s", "MB"), table)


if __name__ == "__main__":
    main()
