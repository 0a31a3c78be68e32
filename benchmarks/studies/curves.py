"""Coverage of bands, smoothed hazards and other intervals on curves, at n = 500."""

from functools import partial

import numpy as np
from scipy import stats

import survproc as sp
from studies import Coverage, band_covers, covers, study
from studies.designs import CENSORING, PLAIN, ROWS, entering_late, subjects, switching, with_frailty
from survproc import simulate

COVERAGE = Coverage("curves")
LAW = stats.weibull_min(2, scale=1.5)


def hazard(times):
    return -LAW.logsf(times)


def bands(rng, paths):
    table = paths(rng)
    id = "id" if "id" in table else None
    data = simulate.cox(table, baseline=LAW, censoring=CENSORING, id=id, rng=rng)
    formula, lines = (ROWS if id else PLAIN) + "1", {}
    for name, estimator, truth in (
        ("Kaplan–Meier", sp.kaplan_meier, LAW.sf),
        ("Nelson–Aalen", sp.nelson_aalen, hazard),
    ):
        for method in "equal-precision", "hall-wellner":
            lines[f"{name}, {method} band"] = band_covers(
                estimator(formula, data).band(method=method), truth
            )
    smooth = sp.nelson_aalen(formula, data).smooth()
    return lines | {"smoothed hazard": covers(smooth.at(1), LAW.pdf(1) / LAW.sf(1))}


study("Right-censored", COVERAGE)(partial(bands, paths=subjects))
study("Delayed entry", COVERAGE)(partial(bands, paths=entering_late))


@study("Clustered", COVERAGE)
def clustered(rng):
    data = simulate.cox(
        with_frailty(rng, subjects(rng)), {"log(frailty)": 1}, censoring=CENSORING, rng=rng
    )
    km = sp.kaplan_meier(PLAIN + "g", data, cluster="family")
    contrasts = km.restricted_mean_contrasts(2)
    return {
        "restricted mean": covers(km.restricted_mean(2), 1.5 * (1 - (5 / 3) ** -2)),
        "difference of means": covers(contrasts.iloc[0], 0),
        "ratio of means": covers(contrasts.iloc[1], 1),
        "band": band_covers(km.band(draws=1000), lambda t: (1 + t / 3) ** -3),
    }


@study("Cox", COVERAGE)
def cox(rng):
    data = simulate.cox(
        switching(rng), {"x": 0.5, "g": -0.7}, baseline=LAW, censoring=CENSORING, id="id", rng=rng
    )
    fit = sp.cox(ROWS + "x + g", data, id="id")
    path = {"id": 1, "start": [0, 1], "stop": [1, 9], "x": 0, "g": [0, 1]}
    along = np.exp(-hazard(1) - np.exp(-0.7) * (hazard(2) - hazard(1)))
    return {
        "survival along a path": covers(fit.predict_curves(path, id="id").at(2), along),
        "baseline band": band_covers(fit.baseline().band(draws=1000), hazard),
        "smoothed baseline": covers(fit.baseline().smooth().at(1), LAW.pdf(1) / LAW.sf(1)),
    }
