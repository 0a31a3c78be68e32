"""Simultaneous bands around a curve."""

import numpy as np
from scipy import stats
from support import close, prepared, r_cases, random_rows

import survproc as sp
from survproc.engine import bands


@r_cases("nonparametric", "bands")
def test_bands_against_km_ci(r):
    case = r["case"]
    km = sp.kaplan_meier("Surv(time, status)", prepared(case["data"]))
    options = {"alpha": 1 - case["level"], "start": r["range"][0], "stop": r["range"][1]}
    method = "hall-wellner" if "hall" in case["method"] else "equal-precision"
    points = km.band(
        method=method, conf_type="log-log" if "log" in case["method"] else "plain", **options
    ).at(r["times"])
    # km.ci reads its bounds from tables printed for ranges in steps of 0.02.
    for limit in "lower", "upper":
        close(points[limit] - points["estimate"], np.subtract(r[limit], r["survival"]), rtol=0.01)


def test_hall_wellner_bound_over_the_whole_range_is_kolmogorovs():
    for alpha in 0.3, 0.05, 0.0007:
        close(bands.hall_wellner(0, 1, alpha), stats.kstwobign.isf(alpha), rtol=1e-6)
    close(bands.hall_wellner(0.5, 0.5, 0.05), stats.norm.ppf(0.975) / 2, rtol=1e-3)


def test_simulated_and_analytic_bands_agree_and_are_nan_outside_their_range():
    data = random_rows(0, 2000, tied=False)
    curves = [
        sp.nelson_aalen("Surv(start, stop, event)", data, robust=robust) for robust in (False, True)
    ]
    curves.append(sp.cox("Surv(start, stop, event)", data).baseline())
    widths = [
        c.band(start=1, stop=15, draws=4000).at([0.5, 5, 20]).eval("upper - lower") for c in curves
    ]
    for width in widths:
        assert width.isna().tolist() == [True, False, True]
        close(width, widths[0], rtol=0.04)
