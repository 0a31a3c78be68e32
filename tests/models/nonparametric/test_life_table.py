"""Actuarial life tables."""

import numpy as np
import pytest
from support import close, prepared, r_cases

import survproc as sp


@r_cases("nonparametric", "tables")
def test_life_table_against_kmsurv(r):
    edges, expected = [*r["edges"], np.inf], r["table"]
    table = sp.life_table("Surv(time, status) ~ 1", prepared(r["case"]["data"]), edges)
    pairs = {
        "entered": "nsubs",
        "at_risk": "nrisk",
        "survival": "surv",
        "se": "se.surv",
        "density": "pdf",
    }
    for ours, theirs in (
        pairs | {"density_se": "se.pdf", "hazard": "hazard", "hazard_se": "se.hazard"}
    ).items():
        close(table[ours], expected[theirs])
    close(
        sp.life_table_from_counts(edges, expected["nevent"], expected["nlost"]),
        table.drop(columns="curve"),
    )


@pytest.mark.parametrize(("withdrawals", "exposed"), [("start", 80), ("middle", 90), ("end", 100)])
def test_when_withdrawals_leave(withdrawals, exposed):
    table = sp.life_table_from_counts(
        [0, 1, 2], [10, 0], [20, 0], entered=100, withdrawals=withdrawals
    )
    close(table["survival"], [1, 1 - 10 / exposed])
