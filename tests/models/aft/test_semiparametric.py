"""The accelerated failure time models that leave the baseline unspecified."""

import numpy as np
import pytest
from scipy import optimize, sparse
from support import SPRINGS, close, literal, moving_rows, prepared, random_rows, springs

import survproc as sp


def gehan_programme(x, y, event, weights, stratum):
    i, j = np.nonzero(event[:, None] & (stratum[:, None] == stratum))
    costs = np.append(np.zeros(x.shape[1]), weights[i] * weights[j])
    constraints = sparse.hstack([sparse.csr_array(x[i] - x[j]), -sparse.eye_array(len(i))])
    ranges = [(None, None)] * x.shape[1] + [(0, None)] * len(i)
    solved = optimize.linprog(costs, constraints, y[i] - y[j], bounds=ranges)

    def loss(beta):
        return costs[x.shape[1] :] @ np.maximum((y - x @ beta)[j] - (y - x @ beta)[i], 0)

    return solved.x[: x.shape[1]], loss


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("right", ["x + z + g", "x + strata(s)", "s + g"])
def test_gehan_solves_the_linear_programme(seed, right):
    data = random_rows(seed, tied=seed % 2 == 0)
    fit = sp.rank_aft(f"Surv(stop, event) ~ {right}", data, weights="w")
    x = sp.counting_process(f"Surv(stop) ~ {right}", data).to_frame()[fit.params.index].to_numpy()
    stratum = data["s"].to_numpy() * ("strata" in right)
    best, loss = gehan_programme(
        x,
        np.log(data["stop"].to_numpy()),
        data["event"].to_numpy() == 1,
        data["w"].to_numpy(),
        stratum,
    )
    close(loss(fit.params.to_numpy()), loss(best), rtol=1e-11)
    # With categories alone the loss can have a flat bottom.
    if "x" in right:
        close(fit.params, best, atol=1e-7)


def test_springs():
    assert round(sp.rank_aft(SPRINGS, springs).params.iloc[0], 2) == 158.75


@pytest.mark.parametrize("score", ["gehan", "logrank"])
@pytest.mark.parametrize("recurrent", [False, True])
def test_score_changes_sign_at_the_estimate_on_the_accelerated_clock(score, recurrent):
    data = moving_rows(recurrent)
    fit, x = (
        sp.rank_aft("Surv(start, stop, event) ~ x", data, id="id", score=score),
        data["x"].to_numpy(),
    )

    def sets(beta):
        start, stop = literal.ages(data, beta * data["x"])
        return list(literal.risk_sets(start + 1e-12, stop, data["event"].to_numpy() == 1, 0 * x))

    def total(beta):
        return sum(
            (x[dead] - x[rows].mean()).sum() * len(rows) ** (score == "gehan")
            for _, rows, dead in sets(beta)
        )

    beta, se = fit.params["x"], fit.bse["x"]
    assert fit.converged
    assert total(beta - se / 20) < 0 < total(beta + se / 20)
    assert abs(beta - 0.6) < 3 * se
    close(
        fit.baseline().at(1.5)["estimate"],
        sum(len(dead) / len(rows) for age, rows, dead in sets(beta) if age <= 1.5),
        rtol=2e-3,
    )


@pytest.mark.parametrize("model", [sp.rank_aft, sp.buckley_james])
def test_predictions_are_the_baseline_on_a_stretched_clock(model):
    fit = model("Surv(time, status) ~ age + sex", prepared("lung"))
    new, times = {"age": [60, 70], "sex": [1, 2]}, np.array([100.5, 400.5])
    stretch = np.exp(fit.predict(new) - fit.params.get("Intercept", 0)).to_numpy()
    expected = np.exp(-fit.baseline().at((times / stretch[:, None]).ravel())["estimate"])
    close(fit.predict_survival(new, times), expected)
    close(fit.predict_curves(new).at(times)["estimate"], expected)
    close(
        fit.predict_curves(new, given=200).at(times)["estimate"],
        fit.predict_survival(new, times, given=200),
    )
    close(
        fit.predict_quantile(new, 0.5), fit.predict_quantile(new, 0.5, intervals=True)["estimate"]
    )
    close(fit.residuals().sum(), 0, atol=1e-9)
    path = {"id": 1, "start": [0, 150], "stop": [150, 999], "age": 60, "sex": 1}
    along, fixed = (
        fit.predict_curves(path, id="id").at(times),
        fit.predict_curves(new).at(times).head(2),
    )
    close(along[["estimate", "se"]], fixed[["estimate", "se"]])


def test_buckley_james_without_censoring_is_least_squares():
    data = random_rows(0, 400, tied=False)
    x, y = np.column_stack([np.ones(400), data["x"]]), np.log(data["stop"].to_numpy())
    fit, solve = sp.buckley_james("Surv(stop) ~ x", data, draws=2000), np.linalg.pinv(x)
    close(fit.params, solve @ y)
    close(fit.bse, np.linalg.norm(solve * (y - x @ solve @ y), axis=1), rtol=0.06)
    assert fit.cycle_length == 1


def literal_step(x, y, event, beta):
    residuals = y - x @ beta
    event = event | (residuals == residuals.max())
    points = sp.kaplan_meier("Surv(t, d)", {"t": np.exp(residuals), "d": event}).to_frame()
    mass, at = -np.diff(points["estimate"], prepend=1), np.log(points["time"].to_numpy())
    filled = [
        r if d else np.average(at[at > r + 1e-9], weights=mass[at > r + 1e-9])
        for r, d in zip(residuals, event, strict=True)
    ]
    return beta + np.linalg.lstsq(x, filled)[0]


def test_buckley_james_ends_in_a_fixed_point_or_reports_its_cycle():
    lengths = set()
    for seed in range(12):
        data = random_rows(seed, 40, tied=False)
        fit = sp.buckley_james("Surv(stop, event) ~ x + z", data)
        x, y = np.column_stack([np.ones(40), data[["x", "z"]]]), np.log(data["stop"].to_numpy())
        steps = [fit.params.to_numpy()]
        for _ in range(40):
            steps.append(literal_step(x, y, data["event"].to_numpy() == 1, steps[-1]))
        close(np.mean(steps[-fit.cycle_length :], axis=0), fit.params, atol=1e-7)
        assert ("cycle" in str(fit)) == (fit.cycle_length > 1)
        lengths.add(fit.cycle_length)
    assert min(lengths) == 1 < max(lengths)


@pytest.mark.parametrize("model", [sp.rank_aft, sp.buckley_james])
def test_trouble_is_named(model):
    data = random_rows(0)
    with pytest.warns(
        sp.ConvergenceWarning, match=r"dead == 0\)\[T.True\]: the estimate is infinite"
    ):
        assert not model(
            "Surv(stop, event) ~ x + I(dead == 0)", data.assign(dead=data["event"])
        ).converged
    with pytest.warns(sp.ConvergenceWarning, match="collinear"):
        assert np.isnan(model("Surv(stop, event) ~ x + I(-x)", data).params["I(-x)"])
    close(
        model("Surv(stop, event) ~ 1", data).baseline().at(5)["se"],
        sp.nelson_aalen("Surv(stop, event)", data).at(5)["se"],
    )


def test_buckley_james_refuses_delayed_entry():
    with pytest.raises(sp.DataError, match="rank_aft"):
        sp.buckley_james("Surv(start, stop, event) ~ x", random_rows(0))


@pytest.mark.parametrize("score", ["gehan", "logrank"])
def test_an_estimate_stuck_on_coarse_ties_warns_and_keeps_a_fair_error(score):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 3000)
    lives = 3 * np.exp(0.1 * x) * rng.weibull(1.5, 3000)
    with pytest.warns(sp.ConvergenceWarning, match="coarsely tied"):
        fit = sp.rank_aft("Surv(t) ~ x", {"t": np.ceil(lives), "x": x}, score=score)
    exact = sp.rank_aft("Surv(t) ~ x", {"t": lives, "x": x}, score=score)
    close(fit.bse, exact.bse, rtol=0.35)
    assert sp.rank_aft("Surv(t) ~ x", {"t": np.ceil(30 * lives), "x": x}, score=score).converged
