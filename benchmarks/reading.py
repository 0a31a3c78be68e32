"""Time read_table beside pandas.read_csv on clean files of 12 columns.

Run as python benchmarks/reading.py. Each reading has a process of its own, for its peak memory.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from tables import update_table

import survproc as sp

READERS = {"survproc": sp.read_table, "pandas": pd.read_csv}


def files(rows):
    """Each case's name, its table, and how it is written."""
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame({f"x{j}": rng.normal(size=rows) for j in range(10)})
    numbers["time"] = rng.integers(1, 3650, rows)
    numbers["event"] = rng.integers(0, 2, rows)
    yield "Numbers of 17 digits", numbers, {}
    yield "Numbers of 4 decimals", numbers.round(4), {}
    mixed = numbers.round(4).assign(
        x0=rng.choice(["placebo", "low dose", "high dose"], rows),
        x1=np.datetime64("2010-01-01") + rng.integers(0, 3650, rows),
        x2=rng.random(rows) < 0.5,
        x3=numbers["x3"].round(1).mask(rng.random(rows) < 0.1),
    )
    yield "With labels, dates, flags and gaps", mixed, {}
    as_r = mixed.assign(x4=[f"P{number:07}" for number in range(rows)])
    yield "… and a text id, all text quoted", as_r, {"quoting": 2}


def megabytes(field):
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) / 1024 for line in status if line.startswith(field))


def read_once(reader, path):
    # A few rows first, so that no reader is timed while it imports its parts.
    with open(path) as file, tempfile.TemporaryDirectory() as folder:
        head = Path(folder) / "head.csv"
        head.write_text("".join(islice(file, 500)))
        READERS[reader](head)
    before = megabytes("VmRSS")
    began = time.perf_counter()
    began_cpu = time.process_time()
    READERS[reader](path)
    seconds = time.perf_counter() - began
    cpu_seconds = time.process_time() - began_cpu
    print(json.dumps([seconds, cpu_seconds, megabytes("VmHWM") - before]))


def measure(path, repeats):
    """For each reader the least seconds, CPU seconds and megabytes. They take turns, against drift."""
    runs = {reader: [] for reader in READERS}
    for _ in range(repeats):
        for reader, found in runs.items():
            command = [sys.executable, __file__, "--once", reader, path]
            found.append(json.loads(subprocess.check_output(command)))
    return {reader: np.min(found, axis=0) for reader, found in runs.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--once", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.once:
        return read_once(*options.once)
    table = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, frame, style in files(options.rows):
            frame.to_csv(path, index=False, **style)
            least = measure(path, options.repeats)
            seconds, cpu_seconds, peak = least["survproc"]
            their_seconds, their_cpu_seconds, their_peak = least["pandas"]
            table.append(
                [
                    f"{name}, {options.rows:,} × 12",
                    f"{seconds:.2f}",
                    f"{their_seconds:.2f}",
                    f"{seconds / their_seconds:.1f}×",
                    f"{cpu_seconds / their_cpu_seconds:.1f}×",
                    f"{peak:.0f}",
                    f"{their_peak:.0f}",
                    f"{peak / their_peak:.1f}×",
                ]
            )
            print(*table[-1], sep=" | ")
    header = ("File", "Seconds", "pandas", "Ratio", "CPU ratio", "Peak MB", "pandas", "Ratio")
    update_table("performance.md", "reading", header, table)


if __name__ == "__main__":
    main()
