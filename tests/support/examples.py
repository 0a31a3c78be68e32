"""One result of every kind, and the numbers by which each is recognised.

``python tests/examples.py`` adds the files that a new format or a new kind lacks. Files that
exist are never rewritten: they stand for what users have saved.
"""

import json
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np

import survproc as sp
from support.rows import random_rows
from survproc import diagnostics, reliability
from survproc.storage.registry import FORMAT

SAVED = Path(__file__).parent.parent / "saved"
DATA = random_rows(0, 40)
NEW = {"x": [0.1, -0.4], "z": [0.2, 0.0], "g": ["b", "c"], "s": [1, 0], "w": [1, 2]}
ROWS, PLAIN = "Surv(start, stop, event) ~ ", "Surv(stop, event) ~ "
MCMC = {"draws": 200, "warmup": 150, "progress": False}


def from_dask(model, **options):
    with dask.config.set(scheduler="synchronous"):
        return model(ROWS + "x + g", dd.from_pandas(DATA, 2), **options)


def cox():
    return sp.cox(
        ROWS + "bs(x, df=3) + C(g, Sum) + strata(s) + offset(z / 9)", DATA, cluster="family"
    )


def life(dist="weibull"):
    return reliability.fit_life("Surv(hours)", sp.datasets.load("aircon").head(60), dist=dist)


def repairable():
    rows = sp.gaps_to_calendar(sp.datasets.load("aircon").head(60), gap="hours", id="aircraft")
    return reliability.fit_repairable("Surv(start, stop, event)", rows, id="aircraft")


EXAMPLES = {
    "process": lambda: sp.counting_process(ROWS + "g", DATA, id="id"),
    "kaplan_meier": lambda: sp.kaplan_meier(ROWS + "g", DATA, weights="w"),
    "band": lambda: sp.nelson_aalen(ROWS + "s", DATA, cluster="family").band(),
    "smooth": lambda: sp.nelson_aalen(ROWS + "1", DATA).smooth(),
    "turnbull": lambda: sp.turnbull("Interval(start, stop) ~ s", DATA),
    "logrank": lambda: sp.logrank(ROWS + "g", DATA),
    "cox": cox,
    "cox_exact": lambda: sp.cox(
        PLAIN + "standardize(x) + cr(z, df=2, constraints='center')", DATA, ties="exact"
    ),
    "cox_curves": lambda: cox().predict_curves(NEW),
    "contrasts": lambda: cox().t_test("C(g, Sum)[S.a] = 0"),
    "term_effect": lambda: cox().term_effect("x"),
    "aalen": lambda: sp.aalen(ROWS + "center(x) + z", DATA, constant="z", method="wls"),
    "aalen_cumulative": lambda: sp.aalen(ROWS + "x", DATA, robust=True).cumulative,
    "aalen_curves": lambda: sp.aalen(ROWS + "x", DATA).predict_curves(NEW),
    "aft": lambda: sp.aft(
        ROWS + "x + g",
        sp.split_episodes(DATA, 3, start="start", stop="stop", event="event"),
        id="id",
        scale="z",
    ),
    "aft_curves": lambda: sp.aft(PLAIN + "x", DATA, dist="gamma").predict_curves(NEW),
    "rank_aft": lambda: sp.rank_aft(PLAIN + "x", DATA),
    "rank_curves": lambda: sp.rank_aft(PLAIN + "x", DATA).predict_curves(NEW),
    "buckley_james": lambda: sp.buckley_james(PLAIN + "x", DATA),
    "bayes_aft": lambda: sp.bayes_aft(PLAIN + "x", DATA, dist="piecewise", pieces=1, **MCMC),
    "bayes_curves": lambda: sp.bayes_aft(
        PLAIN + "x", DATA, dist="lognormal", **MCMC
    ).predict_curves(NEW),
    "check": lambda: diagnostics.functional_form(cox(), "z", draws=20),
    "diagnosis": lambda: sp.diagnose(sp.cox(PLAIN + "x", DATA)),
    "chart": lambda: diagnostics.arjas(cox(), "g"),
    "life": life,
    "pareto_curves": lambda: life("pareto").curves(),
    "joint": lambda: reliability.fit_life_and_censoring(PLAIN + "1", DATA, dist="exponential"),
    "plan": lambda: reliability.Plan(5, time=9).analyse([1, 4]),
    "repairable": repairable,
    "dask_cox": lambda: from_dask(sp.cox),
    "dask_aalen": lambda: from_dask(sp.aalen, robust=True, max_time=4),
    "dask_aft": lambda: from_dask(sp.aft),
}


def numbers(result):
    """What a user can read off a result, including what is computed only on request."""
    tables = [table.select_dtypes("number") for table in result.summary().tables]
    if isinstance(result, sp.Curves):
        tables.append(result.at([1, 3]).iloc[:, 1:])
    elif isinstance(result, sp.CountingProcess):
        tables.append(result.at_risk([1, 3]))
    elif hasattr(result, "predict_survival"):
        tables.append(result.predict_survival(NEW, [1, 3]))
        if result._sample.in_memory:
            tables += [result.residuals(), result.predict_curves(NEW).at(3).iloc[:, 1:]]
    return np.concatenate([np.ravel(table) for table in tables]).astype(float).tolist()


if __name__ == "__main__":
    folder = SAVED / f"format_{FORMAT}"
    folder.mkdir(parents=True, exist_ok=True)
    for name, make in EXAMPLES.items():
        if not (folder / f"{name}.survproc").exists():
            result = make()
            result.save(folder / f"{name}.survproc")
            (folder / f"{name}.json").write_text(json.dumps(numbers(result)) + "\n")
