"""Polars and Arrow tables give the answer of a pandas one."""

import polars as pl
import pyarrow as pa
import pytest
from support import close, random_rows
from support.examples import MCMC, numbers

import survproc as sp

MODELS = {
    "kaplan_meier": lambda d: sp.kaplan_meier("Surv(start, stop, event) ~ g", d, weights="w"),
    "nelson_aalen": lambda d: sp.nelson_aalen("Surv(stop, event) ~ g", d, cluster="family"),
    "turnbull": lambda d: sp.turnbull("Interval(start, stop) ~ g", d),
    "logrank": lambda d: sp.logrank("Surv(stop, event) ~ g + strata(s)", d),
    "cox": lambda d: sp.cox("Surv(start, stop, event) ~ x + g", d, id="id"),
    "aalen": lambda d: sp.aalen("Surv(stop, event) ~ x + g", d),
    "aft": lambda d: sp.aft("Surv(stop, event) ~ x + g", d),
    "rank_aft": lambda d: sp.rank_aft("Surv(stop, event) ~ x + g", d),
    "buckley_james": lambda d: sp.buckley_james("Surv(stop, event) ~ x + g", d),
    "bayes_aft": lambda d: sp.bayes_aft("Surv(stop, event) ~ x", d, **MCMC),
    "fit_life": lambda d: sp.reliability.fit_life("Surv(stop, event)", d),
    "fit_repairable": lambda d: sp.reliability.fit_repairable(
        "Surv(start, stop, event)", d, id="id"
    ),
    "diagnose": lambda d: sp.diagnostics.residual_process(
        sp.cox("Surv(stop, event) ~ x", d), by="g"
    ),
}


@pytest.mark.parametrize("model", MODELS)
def test_polars_and_arrow_give_the_pandas_answer(model):
    data = random_rows(0)
    data.loc[4, ["x", "g"]] = None
    expected = numbers(MODELS[model](data))
    for table in pl.from_pandas(data), pa.table(data):
        close(numbers(MODELS[model](table)), expected, rtol=1e-12)
