import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, prepared

import survproc as sp
from survproc import simulate

N = 4000
LAW = stats.lognorm(0.5, scale=2)
# A covariate that switches on at time 1, and the cumulative hazard that each model then has.
SWITCH = pd.DataFrame(
    {"id": np.repeat(range(N), 2), "start": [0, 1] * N, "stop": [1, np.inf] * N, "x": [0, 1] * N}
)
HAZARDS = {
    simulate.cox: lambda t: (
        -LAW.logsf(np.minimum(t, 1)) + np.exp(0.5) * np.maximum(LAW.logsf(1) - LAW.logsf(t), 0)
    ),
    simulate.aft: lambda t: -LAW.logsf(np.minimum(t, 1) + np.exp(-0.5) * np.maximum(t - 1, 0)),
    simulate.additive: lambda t: -LAW.logsf(t) + 0.5 * np.maximum(t - 1, 0),
}


@pytest.mark.parametrize("model", HAZARDS)
def test_lives_and_recurrences_follow_the_stated_hazard(model):
    lives = model(SWITCH, {"x": 0.5}, baseline=LAW, id="id", rng=0).query("event == 1")["stop"]
    assert len(lives) == N
    assert stats.kstest(HAZARDS[model](lives), "expon").pvalue > 0.01
    rows = model(
        SWITCH,
        {"x": 0.5},
        baseline=LAW,
        id="id",
        recurrent=True,
        censoring=simulate.type_i(3),
        rng=0,
    )
    mean = sp.mean_cumulative("Surv(start, stop, event)", rows, id="id").at([1, 3])
    assert (np.abs(mean["estimate"] - HAZARDS[model](np.array([1, 3]))) < 3 * mean["se"]).all()


def test_kinds_of_censoring_cut_the_same_lives():
    def draw(censoring):
        return simulate.cox(50, censoring=censoring, rng=1)

    lives = draw(None)["time"].to_numpy()
    tenth, own = np.sort(lives)[9], np.linspace(0.1, 2, 50)
    for censoring, end in [
        (simulate.type_i(0.7), 0.7),
        (simulate.type_ii(10), tenth),
        (simulate.type_iii(9, 10), tenth),
        (simulate.type_iii(0.01, 10), 0.01),
        (simulate.random_censoring(own), own),
    ]:
        close(draw(censoring).T, [np.minimum(lives, end), lives <= end])
    seen = draw(simulate.inspection([0.5, 1]))
    assert ((seen["lower"] < lives) & (lives <= seen["upper"])).all()
    assert set(map(tuple, seen.to_numpy())) == {(0, 0.5), (0.5, 1), (1, np.inf)}


def test_censored_shares_of_the_textbook_examples():
    z = {"z": np.random.default_rng(0).uniform(0, 2, 20_000)}
    censoring = simulate.random_censoring(stats.uniform(1, 6))
    cox = simulate.cox(
        z, {"z": 1}, baseline=stats.lognorm(0.5, scale=np.e), censoring=censoring, rng=0
    )
    censoring = simulate.random_censoring(stats.loguniform(1 / np.e, np.e))
    aft = simulate.aft(z, {"z": -1}, baseline=stats.lognorm(0.5), censoring=censoring, rng=0)
    close([1 - cox["event"].mean(), 1 - aft["event"].mean()], [0.18, 0.16], atol=0.012)


@pytest.mark.parametrize("model", [sp.cox, sp.aalen, sp.aft, sp.rank_aft, sp.buckley_james])
def test_lives_drawn_from_a_fit_follow_its_predictions(model):
    fit = model("Surv(time, status) ~ sex", prepared("lung"))
    data = simulate.from_fit(fit, {"sex": [1, 2] * N}, rng=0)
    drawn = sp.kaplan_meier("Surv(time, status) ~ sex", data).at([200, 400])["estimate"]
    close(drawn, fit.predict_survival({"sex": [1, 2]}, [200, 400]), atol=0.04)


def test_a_start_stop_fit_is_simulated_along_its_own_rows():
    formula, heart = "Surv(start, stop, event) ~ age + transplant", sp.datasets.load("heart")
    data = simulate.from_fit(sp.cox(formula, heart, id="id"), rng=0)
    assert data["id"].nunique() == 103
    assert sp.cox(formula, data, id="id").converged


def test_impossible_requests():
    with pytest.raises(sp.DataError, match="never end"):
        simulate.cox(5, recurrent=True)
    with pytest.raises(sp.DataError, match="negative in row 1"):
        simulate.additive({"x": [0, 1]}, {"x": -2}, censoring=simulate.type_i(1), rng=0)
    with pytest.raises(sp.DataError, match="failure 9"):
        simulate.cox(5, censoring=simulate.type_ii(9))


def test_new_outcomes_replace_the_old_in_the_columns_of_the_formula():
    lung = prepared("lung").assign(status=lambda d: d["status"] + 1, end=lambda d: d["time"] + 9)
    formula, stop = "Surv(time, status == 2) ~ sex", simulate.type_i(300)
    data = simulate.from_fit(sp.aft(formula, lung), censoring=stop, rng=0)
    assert ((data["status"] == 2) == (data["time"] < 300)).all()
    data = simulate.from_fit(sp.aft(formula, lung), censoring=simulate.inspection([99]), rng=0)
    assert not {"time", "status"} & set(data)
    data = simulate.from_fit(sp.aft("Interval(time, end) ~ sex", lung), censoring=stop, rng=0)
    close(data["end"], data["time"].where(data["time"] < 300, np.inf))
    data = simulate.from_fit(sp.aft("Surv(time / 7) ~ sex", lung), rng=0)
    assert "simulated_time" in data
    assert "time" not in data


def test_subjects_of_a_start_stop_fit_can_outlive_their_real_ends():
    lung = prepared("lung").assign(entry=0)
    rows, plain = (
        simulate.from_fit(sp.aft(f"Surv({left}time, status) ~ sex", lung), rng=0)
        for left in ("entry, ", "")
    )
    close(rows[["time", "status"]], plain[["time", "status"]], rtol=1e-6)


def test_effects_can_be_the_parameters_of_a_fit_and_censoring_a_new_style_law():
    stop = simulate.random_censoring(stats.Uniform(a=0, b=2))
    one, other = (
        simulate.cox({"x": [0, 1, 2]}, e, censoring=stop, rng=0)
        for e in ({"x": 1}, pd.Series({"x": 1.0}))
    )
    close(one, other)


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"baseline": stats.weibull_min(-1)},
        lambda: {"baseline": stats.weibull_min},
        lambda: {"effects": [1]},
        lambda: {"effects": {"x": np.nan}},
        lambda: {"effects": {"x": "a"}},
        lambda: {"effects": {"x": lambda t: min(t, 1)}},
        lambda: {"censoring": simulate.random_censoring("x")},
        lambda: {"censoring": simulate.random_censoring(stats.gamma)},
        lambda: {"censoring": simulate.random_censoring(stats.norm(-9))},
    ],
)
@pytest.mark.parametrize("draw", [simulate.cox, simulate.aft, simulate.additive])
def test_unusable_settings_are_refused(draw, options):
    with pytest.raises(sp.DataError):
        draw({"x": [0, 1]}, **options())
