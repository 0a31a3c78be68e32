"""Checks of fits to rounded times."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import close, prepared

import survproc as sp
from survproc import diagnostics
from survproc.diagnostics.cells import Cells
from survproc.diagnostics.lattice import Lattice, find_lattice
from survproc.diagnostics.rounding import as_checked

PLAIN = "Surv(time, event) ~ "
ROWS = "Surv(start, stop, event) ~ "
ROUND = {"up": np.ceil, "nearest": np.rint, "down": np.floor}
WEIBULL = stats.weibull_min(1.3, scale=6)


def lives(n=2000, baseline=WEIBULL, effect=-0.7):
    rng = np.random.default_rng(1)
    x = rng.uniform(-1.7, 1.7, n)
    life = baseline.rvs(n, random_state=rng) * np.exp(effect * x)
    end = np.minimum(rng.exponential(30, n), 24)
    columns = {"x": x, "g": rng.integers(0, 2, n), "time": np.minimum(life, end)}
    return pd.DataFrame({**columns, "event": life <= end})


def months(direction="up", **options):
    data = lives(**options)
    return data.assign(time=np.maximum(ROUND[direction](data["time"]), 0.25))


def pvalue(fit, **options):
    return diagnostics.residual_process(fit, draws=99, **options).pvalue


@pytest.mark.parametrize("direction", ROUND)
def test_the_direction_is_found_and_the_exact_fit_recovered(direction):
    fit = sp.aft(PLAIN + "x", months(direction))
    exact = sp.aft(PLAIN + "x", lives())
    checked = as_checked(fit._model)
    assert direction in checked.notes[0]
    assert (np.abs(checked.model.estimates.params - exact.params) / exact.bse).max() < 0.7
    assert (np.abs(fit.params - exact.params) / exact.bse).max() > 0.7
    close(checked.model.sample.x, fit._model.sample.x)


@pytest.mark.parametrize(
    "model",
    [
        sp.aft,
        lambda *arguments: sp.buckley_james(*arguments, draws=10),
        lambda *arguments: sp.bayes_aft(*arguments, draws=8, warmup=8, chains=6, progress=False),
    ],
)
@pytest.mark.filterwarnings("ignore::survproc.ConvergenceWarning")
def test_rounding_alone_no_longer_rejects(model):
    fit = model(PLAIN + "x", months(n=3000))
    assert diagnostics.score_process(fit, draws=99, rounding=None).pvalue <= 0.02
    check = diagnostics.score_process(fit, draws=99, rounding=(1, "up"))
    assert check.pvalue > 0.05
    assert "up to a multiple of 1 (as stated)" in check.notes[0]


def test_a_wrong_distribution_is_still_found():
    assert pvalue(sp.aft(PLAIN + "x", months(baseline=stats.lognorm(0.7, scale=6)))) < 0.05


@pytest.mark.parametrize(
    ("record", "step", "phase"),
    [
        (lambda t: t / 12, 1 / 12, 0),
        (lambda t: np.round(t / 12, 2), 1 / 12, 0),
        (lambda t: np.rint(t * 30.4375) / 365.25, 1 / 12, 0),
        (lambda t: t - 0.5, 1, 0.5),
        (lambda t: np.maximum(t - 1, 0.5), 1, 0),
    ],
)
def test_steps_are_found_through_noise(record, step, phase):
    data = months(n=400)
    found = find_lattice(
        sp.cox(PLAIN + "x", data.assign(time=record(data["time"])))._model.sample, None
    )
    close([found.step, found.phase], [step, phase], rtol=2e-3)


def test_draws_and_likelihood_in_a_cell_are_those_of_two_competing_exponentials():
    data = {"time": [1, 1, 1, 2, 2, 3], "event": [1, 0, 1, 1, 1, 1]}
    cells = Cells.of(
        sp.nelson_aalen("Surv(time, event)", data)._as_model().sample, Lattice(1), 1, None
    )

    def hazard(rows, times):
        return 0.8 * np.maximum(times, 0)

    # Half the rows leave the first cell, and a third of those by censoring.
    mu = np.log(2) / 3
    both = stats.truncexpon(0.8 + mu, scale=1 / (0.8 + mu))
    close(cells.draw(hazard, np.full(6, 0.3), shaped=True).stop[:3], [both.ppf(0.3)] * 3, rtol=1e-6)
    first = integrate.quad(lambda t: np.exp(-(0.8 + mu) * t), 0, 1)[0]
    later = np.exp(-mu) * -np.diff(np.exp(-0.8 * np.arange(1, 4)))
    close(
        cells.loglik(hazard),
        np.log([0.8 * first, mu * first, 0.8 * first, *later[[0, 0, 1]]]).sum(),
    )


def test_mild_ties_and_stated_exact_times_leave_the_model_alone():
    lung = sp.aft("Surv(time, status) ~ age + sex", prepared("lung"))._model
    assert as_checked(lung).model is lung
    assert as_checked(lung, rounding=1).model is not lung
    coarse = sp.aft(PLAIN + "x", months(n=300))._model
    assert as_checked(coarse, rounding=None).model is coarse


def test_order_unit_frequencies_and_splitting_change_nothing():
    data = months(n=300).assign(x=lambda d: d["x"].round(), id=np.arange(300))

    def statistic(data, left=PLAIN, **options):
        fit = sp.aft(left + "x", data, **options)
        check = diagnostics.residual_process(fit, data["g"], draws=5)
        return check.table["statistic"]

    plain = data.drop(columns="id")
    whole = statistic(plain)
    close(statistic(plain.sample(frac=1, random_state=0).reset_index(drop=True)), whole, rtol=1e-5)
    close(statistic(plain.assign(time=data["time"] / 12)), whole, rtol=1e-5)
    close(statistic(plain.value_counts().reset_index(), weights="count"), whole, rtol=1e-5)
    rows = data.assign(start=0.0, stop=data["time"]).drop(columns="time")
    late = rows["stop"] > 3.5
    split = pd.concat(
        [rows[~late], rows[late].assign(stop=3.5, event=False), rows[late].assign(start=3.5)]
    )
    one, other = (as_checked(sp.aft(ROWS + "x", d, id="id")._model).model for d in (rows, split))
    close(one.estimates.params, other.estimates.params, rtol=1e-5)


def test_rows_are_followed_from_the_end_of_the_step_in_which_they_enter():
    data = lives(4000).rename(columns={"time": "stop"})
    data["start"] = np.random.default_rng(0).uniform(0, 4, len(data))
    data = data[np.floor(data["stop"]) > np.floor(data["start"])]
    recorded = data.assign(start=np.floor(data["start"]), stop=np.floor(data["stop"]))
    checked = as_checked(sp.aft(ROWS + "x", recorded)._model, rounding=(1, "down")).model
    close(checked.sample.response.start, recorded["start"] + 1)
    exact = sp.aft(ROWS + "x", data.assign(start=recorded["start"] + 1))
    assert (np.abs(checked.estimates.params - exact.params) < 0.5 * exact.bse).all()


def test_coarse_ties_no_longer_shrink_a_cox_coefficient():
    data = lives()
    exact = sp.cox(PLAIN + "x", data)
    fit = sp.cox(PLAIN + "x", data.assign(time=np.ceil(data["time"] / 4)), ties="breslow")
    assert fit.params["x"] < exact.params["x"] - 4 * exact.bse["x"]
    close(as_checked(fit._model).model.estimates.params, exact.params, atol=exact.bse["x"])


def test_a_check_that_cannot_be_made_valid_is_withheld_with_advice_that_works():
    data = lives(300)
    visits = np.array([0, 1, 2.3, 4.9, 8.1, 13.7, 24])
    seen = np.searchsorted(visits, data["time"])
    data = data.assign(time=visits[seen], lower=visits[seen - 1])
    fit = sp.aft(PLAIN + "x", data)
    assert "no regular steps" in as_checked(fit._model).withheld
    assert "withheld" in sp.diagnose(fit).findings[0]
    with pytest.warns(sp.ConvergenceWarning, match=r"Interval\(lower, upper\), or pass rounding="):
        assert "far too small" in diagnostics.link_function(fit, draws=9).notes[0]
    with pytest.warns(sp.ConvergenceWarning, match="no regular steps"):
        table = sp.reliability.fit_life("Surv(time, event)", data).goodness_of_fit(draws=9)
    assert "far too small" in table.attrs["notes"][0]
    assert "heavily tied" in diagnostics.link_function(fit, draws=9, rounding=None).notes[0]
    intervals = sp.aft(
        "Interval(lower, upper) ~ x", data.assign(upper=data["time"].where(data["event"]))
    )
    assert diagnostics.link_function(intervals, draws=99).pvalue > 0.05

    years = data.assign(time=np.ceil(lives(300)["time"] / 4))
    with pytest.warns(sp.ConvergenceWarning, match=r"same formula with sp\.aft"):
        pvalue(sp.rank_aft(PLAIN + "x", years))
    assert pvalue(sp.aft(PLAIN + "x", years)) > 0.05


@pytest.mark.parametrize(
    ("rounding", "message"),
    [
        ("up", "must be"),
        (True, "must be"),
        (-1, "must be"),
        ((1, "left"), "must be"),
        (0.7, "not multiples of 0.7"),
        ((1, "up"), "not rounded up"),
    ],
)
def test_a_wrong_statement_is_named(rounding, message):
    with pytest.raises(sp.DataError, match=message):
        pvalue(sp.aft(PLAIN + "x", months("down", n=200)), rounding=rounding)


@pytest.mark.parametrize("method", ["mle", "rank_regression"])
def test_goodness_of_fit_allows_for_whole_months(method):
    counts = months(n=400, effect=0)[["time", "event"]].value_counts().reset_index()
    life = sp.reliability.fit_life("Surv(time, event)", counts, weights="count", method=method)
    assert (life.goodness_of_fit(draws=19, rounding=None)["pvalue"] == 0.05).all()
    table = life.goodness_of_fit(draws=19)
    assert (table["pvalue"] > 0.05).all()
    assert "multiple of 1" in table.attrs["notes"][0]


def test_goodness_of_fit_still_rejects_a_wrong_law_on_whole_months():
    data = months(n=600, effect=0, baseline=stats.lognorm(0.7, scale=6))
    life = sp.reliability.fit_life("Surv(time, event)", data)
    assert (life.goodness_of_fit(draws=19)["pvalue"] == 0.05).all()
