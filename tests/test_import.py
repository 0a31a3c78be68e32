"""Importing the package is quick."""

import subprocess
import sys


def test_importing_leaves_the_slow_libraries_alone():
    slow = (
        "matplotlib",
        "statsmodels",
        "scipy.special",
        "scipy.stats",
        "scipy.optimize",
        "emcee",
        "dask",
        "sklearn",
        "narwhals",
    )
    code = f"import sys, survproc; print([name for name in {slow} if name in sys.modules])"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "[]\n"
    )
