"""A damaged file is refused, or else gives a result that raises nothing but DataError.

For a longer search, set SURVPROC_FAULTS to the number of faults to try in each file.
"""

import os
import random
import sys
from contextlib import suppress

import pytest
from support.damage import damaged, open_and_use
from support.saved import SAVED
from support.uses import QUICK_EXAMPLES, example

import survproc as sp

FAULTS = int(os.environ.get("SURVPROC_FAULTS", "2"))
MAX_SECONDS = 5
MAX_GROWTH = 500e6
STORED = [file for file in sorted(SAVED.glob("format_1/*.survproc")) if file.stem in QUICK_EXAMPLES]


def peak_bytes():
    resource = pytest.importorskip("resource")
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def try_faults(whole, seed, path):
    before = peak_bytes()
    for number in range(FAULTS):
        content, fault = damaged(whole, random.Random(f"{seed} {number}"))
        path.write_bytes(content)
        try:
            seconds = open_and_use(path)[1]
        except Exception as error:
            error.add_note(f"Fault {number}: {fault}")
            raise
        assert seconds < MAX_SECONDS, fault
        assert peak_bytes() - before < MAX_GROWTH, fault


@pytest.mark.parametrize("name", QUICK_EXAMPLES)
def test_new_files(name, path):
    example(name).save(path)
    try_faults(path.read_bytes(), name, path)


@pytest.mark.parametrize("name", QUICK_EXAMPLES)
def test_new_files_without_rows(name, path):
    example(name).save(path)
    # What cannot be saved without rows is tried with other faults.
    with suppress(sp.DataError):
        example(name).save(path, rows=False)
    try_faults(path.read_bytes(), f"{name} without rows", path)


@pytest.mark.parametrize("name", ["cox", "kaplan_meier", "aft"])
def test_a_whole_file_is_opened_and_used(name):
    assert open_and_use(SAVED / "format_1" / f"{name}.survproc")[0]


@pytest.mark.parametrize("file", STORED, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_stored_files(file, path):
    try_faults(file.read_bytes(), f"{file.parent.name} {file.stem}", path)
