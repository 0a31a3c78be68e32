import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import (
    SPRINGS,
    close,
    data_options,
    fingerprint,
    literal,
    moving_rows,
    numerical_gradient,
    prepared,
    r_cases,
    random_rows,
    springs,
)

import survproc as sp
from survproc import diagnostics
from survproc.diagnostics.null_law import inflation, multiplier_draws
from survproc.engine.multipliers import grid_points, suprema

ROWS = "Surv(start, stop, event) ~ "
lung = prepared("lung")


@r_cases("diagnostics", "zph")
def test_proportional_hazards_equals_cox_zph(r):
    fit = sp.cox(
        r["formula"], prepared(r["case"]["data"]), ties=r["case"]["ties"], **data_options(r["case"])
    )
    for transform, expected in r["tables"].items():
        table = diagnostics.proportional_hazards(fit, transform=transform).table
        close(table[["statistic", "df", "pvalue"]].T, expected)
    assert table.index[-1] == "GLOBAL"


@r_cases("diagnostics", "cumulative")
@pytest.mark.parametrize("corrected", [False, True])
def test_cumulative_residuals_against_timereg_and_mets(r, corrected, monkeypatch):
    # timereg has no small-sample factor. With ours, the difference stays within the error of the
    # default 1000 draws.
    runs = 1000 if corrected else 5000
    if not corrected:
        monkeypatch.setattr("survproc.diagnostics.processes.inflation", lambda *_: 1.0)
    data = prepared(r["case"]["data"])
    i = np.arange(1, len(data) + 1)
    x = data["sex"] if r["case"]["data"] == "lung" else np.log(data["albumin"])
    data = data.assign(time=data["time"] + i / 1000, x=x, age=data["age"] + i / 1e5)
    fit = sp.cox("Surv(time, status) ~ age + x", data)

    def agree(ours, theirs):
        # Three standard errors of the difference between that many draws and R's 5000 or more.
        ours = np.asarray(ours)
        assert (
            np.abs(ours - theirs) <= 3 * np.sqrt(ours * (1 - ours) * (1 / runs + 1 / 5000))
        ).all()

    scores = diagnostics.score_process(fit, draws=10_000)
    close(
        fingerprint(scores.to_frame()["estimate"].to_numpy().reshape(2, -1).T),
        r["score"],
        rtol=1e-7,
    )
    close(scores.table["statistic"].iloc[:2], r["score_supremum"], rtol=1e-7)
    # mets multiplies the events alone, not the martingales, so its p-values are another test's.
    agree(scores.table["pvalue"].iloc[:2], r["timereg_pvalues"])

    form = diagnostics.functional_form(fit, "age", draws=10_000)
    close(form.to_frame()[["value", "estimate"]], r["form"], atol=1e-7)
    agree(form.pvalue, r["form_pvalue"])

    additive = sp.aalen("Surv(time, status) ~ x", data, max_time=700)
    groups = diagnostics.residual_process(additive, "age <= 60", method="multiplier", draws=10_000)
    close(fingerprint(groups.to_frame()["estimate"].to_numpy().reshape(2, -1).T), r["additive"])
    agree(groups.table["pvalue"].iloc[:2], r["additive_pvalues"])


def test_under_nelson_aalen_the_process_ends_at_the_logrank_difference():
    data = random_rows(0, 150)
    pooled = sp.nelson_aalen(ROWS + "s", data, weights="w")
    ends = (
        diagnostics.residual_process(pooled, by="g").to_frame().groupby("curve")["estimate"].last()
    )
    table = sp.logrank(ROWS + "g + strata(s)", data, weights="w").table
    close(ends, table["observed"] - table["expected"])


def test_martingale_bound_has_the_textbook_variance():
    data = random_rows(1, 3000, tied=False)
    shares = [
        data["s"].to_numpy()[rows].mean()
        for _, rows, _ in literal.risk_sets(*literal.columns(data))
    ]
    sd = np.sqrt(np.sum(np.multiply(shares, np.subtract(1, shares))))
    # Aalen's variance is the observed sum of squares, which only estimates that one.
    for fit, rtol in (sp.nelson_aalen(ROWS + "1", data), 1e-4), (sp.aalen(ROWS + "1", data), 1e-2):
        # 2.2414 is the 95% point of the largest absolute value of Brownian motion.
        close(
            diagnostics.residual_process(fit, by="s").table["bound"].iloc[0],
            2.2414 * sd - 0.5826 / 2,
            rtol=rtol,
        )


MODELS = {
    "cox": lambda d, **o: sp.cox(ROWS + "x + z + strata(s)", d, ties="breslow", **o),
    "aalen": lambda d, **o: sp.aalen(ROWS + "x + strata(s)", d, max_time=2, **o),
    "constant": lambda d, **o: sp.aalen(ROWS + "x + z", d, constant="z", max_time=2, **o),
    "aft": lambda d, **o: sp.aft(ROWS + "x + z + strata(s)", d, dist="loglogistic", **o),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("over_time", [True, False])
def test_multipliers_reproduce_the_infinitesimal_jackknife(model, over_time, monkeypatch):
    data = moving_rows(recurrent=True).query("id < 40").assign(s=lambda d: d["id"] % 2)
    family, a = data["id"].to_numpy() // 2, np.column_stack([data["x"] > 0, data["z"] ** 2])
    weights = 1.5 + data["id"].to_numpy() % 3

    def fit_with(scales):
        return MODELS[model](data, weights=weights * scales[family], id="id", cluster=family)

    fit = fit_with(np.ones(20))
    chosen = [5, 20, 35]

    def process(scales):
        again = fit_with(scales)
        if over_time:
            return np.subtract(*again._model.intensity.counts(a))[chosen].ravel()
        return (weights * scales[family] * again.residuals().to_numpy()) @ a

    class Identity:
        """In place of random multipliers, so that the draws are a root of their covariance."""

        def standard_normal(self, shape):
            return np.eye(*shape)

    monkeypatch.setattr("survproc.diagnostics.null_law._BLOCK_CELLS", 1)
    linear = fit._model.intensity.linearise(
        a, fit._model.intensity.times[chosen] if over_time else None
    )
    root = multiplier_draws(fit._model, linear, 6 if over_time else 2, 20, Identity(), False)
    slopes = numerical_gradient(process, np.ones(20))
    close(root.T @ root, slopes.T @ slopes, rtol=1e-5, atol=1e-6)


def test_bridges_restore_the_supremum_between_grid_points():
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(4000, 600)).cumsum(axis=1)
    grid = grid_points(np.ones(600), 12)
    close(suprema(walks[:, grid], grid, rng).mean(), np.abs(walks).max(axis=1).mean(), rtol=0.005)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (sp.aft, "simulate"),
        (sp.aft, "auto"),
        (sp.rank_aft, "simulate"),
        (sp.buckley_james, "auto"),
        (sp.bayes_aft, "auto"),
    ],
)
def test_both_groups_of_springs_stay_near_zero(model, method):
    options = {"dist": "lognormal"} if model in (sp.aft, sp.bayes_aft) else {}
    check = diagnostics.residual_process(
        model(SPRINGS, springs, **options), "load > 27.5", method=method, draws=99, progress=False
    )
    assert check.table.index.tolist() == ["(load > 27.5)=False", "(load > 27.5)=True", "GLOBAL"]
    assert (check.table["statistic"] < check.table["bound"]).all()
    assert any("rough" in note for note in check.notes) == (method == "auto")
    assert ("posterior_lower" in check.to_frame()) == (model is sp.bayes_aft)


@pytest.mark.parametrize("model", [sp.cox, sp.aalen, sp.aft, sp.rank_aft])
@pytest.mark.parametrize("recurrent", [False, True])
def test_refitting_and_multipliers_give_similar_bounds(model, recurrent):
    fit = model(ROWS + "x", moving_rows(recurrent), id="id")
    one, other = (
        diagnostics.residual_process(fit, "z > 0", method=m, draws=60, progress=False, alpha=0.5)
        for m in ("simulate", "multiplier")
    )
    close(one.table["bound"], other.table["bound"], rtol=0.3)


def test_a_group_that_the_model_fits_by_construction_is_not_tested():
    check = diagnostics.residual_process(sp.aalen("Surv(time, status) ~ sex", lung), by="sex")
    assert (check.table["pvalue"] == 1).all()
    assert "by construction" in str(check)


def test_by_takes_a_column_an_expression_or_an_array_and_allows_missing_values():
    fit, limit = sp.cox("Surv(time, status) ~ age + ph_ecog", lung), 1.5  # noqa: F841
    used = lung.dropna(subset="ph_ecog")
    tables = [
        diagnostics.residual_process(fit, by).table
        for by in ("sex", "sex > limit", lung["sex"], used["sex"].to_numpy())
    ]
    for table in tables[1:]:
        close(table, tables[0])
    assert diagnostics.residual_process(fit, "meal_cal").table.index[0].startswith("meal_cal ≤")
    close(
        diagnostics.functional_form(fit, "meal_cal").to_frame()["estimate"].iloc[-1],
        fit.residuals()[used["meal_cal"].notna()].sum(),
    )
    with pytest.raises(sp.DataError, match="Did you mean 'sex'"):
        diagnostics.residual_process(fit, "sexx")
    with pytest.raises(sp.DataError, match="score_process"):
        diagnostics.proportional_hazards(sp.aft("Surv(time, status) ~ age", lung))


def test_a_fit_without_finite_estimates_is_not_given_pvalues():
    with pytest.warns(sp.ConvergenceWarning):
        fit = sp.aft("Surv(t) ~ x", {"t": [1.0, 2.0], "x": [0.0, 1.0]})
    with pytest.raises(sp.DataError, match="not finite"):
        diagnostics.score_process(fit, draws=5)


def test_a_fit_with_no_spread_is_checked_without_a_finding():
    fit = sp.buckley_james("Surv(t) ~ x", {"t": [3.0] * 6, "x": range(6)})
    assert diagnostics.functional_form(fit, "x", draws=19).pvalue > 0.05


@pytest.mark.parametrize("cluster", [None, "pair"])
def test_multipliers_have_the_exact_variance_in_matched_pairs(cluster):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=4000), "z": rng.normal(size=4000)})
    data = sp.simulate.cox(data.assign(pair=np.arange(4000) // 2), {"x": 1}, rng=rng)
    fit = sp.cox("Surv(time, event) ~ x + strata(pair)", data, cluster=cluster)
    linear = fit._model.intensity.linearise(data[["z"]].to_numpy(), None)
    draws = multiplier_draws(fit._model, linear, 1, 20_000, rng, False) * inflation(fit._model, 1)
    # Who fails first in a pair is the toss of a coin with these odds.
    x, z = (np.diff(data[name].to_numpy().reshape(-1, 2))[:, 0] for name in "xz")
    chance = 1 / (1 + np.exp(x))
    close(draws.std(), np.sqrt((chance * (1 - chance)) @ z**2), rtol=0.04)


@pytest.mark.parametrize("model", [sp.aft, sp.bayes_aft])
def test_a_parametric_process_is_followed_between_events_and_to_the_end(model):
    fit = model(SPRINGS, springs, dist="lognormal")
    assert diagnostics.compensator(fit).to_frame()["time"].iloc[-1] == springs["cycles"].max()
    if model is sp.aft:
        low = springs[springs["load"] <= 27.5]
        times = np.sort(np.outer(springs["cycles"], [1 - 1e-12, 1]), axis=None)
        z = (
            np.log(np.minimum(times[:, None], low["cycles"].to_numpy()))
            - fit.predict(low).to_numpy()
        )
        counts = (low["cycles"].to_numpy() <= times[:, None]) @ low["failed"].to_numpy()
        path = counts + stats.norm.logsf(z / np.exp(fit.params["log_scale"])).sum(axis=1)
        table = diagnostics.residual_process(fit, "load > 27.5").table
        close(table["statistic"].iloc[0], np.abs(path).max())


def test_rounding_alone_does_not_condemn_a_distribution():
    lives = np.random.default_rng(0).weibull(2, 1000)
    fit = sp.aft("Surv(t)", {"t": (np.floor(lives * 10) + 0.5) / 10})
    assert diagnostics.residual_process(fit).pvalue > 0.05


def test_refits_are_refused_when_subjects_differ_by_more_than_the_model():
    rows = sp.simulate.poisson(100, 4, until=1, mixing=stats.expon(), rng=0)
    fit = sp.nelson_aalen(ROWS + "1", rows, id="id")
    with pytest.raises(sp.DataError, match="counts vary"):
        diagnostics.residual_process(fit, "id % 5", method="simulate")


def test_refits_of_split_rows_without_ids_give_the_same_bound():
    whole = lung.assign(start=0.0, stop=lung["time"], event=lung["status"])
    split = pd.concat(
        whole[whole["stop"] > low].assign(
            start=low,
            event=lambda d, low=low: d["event"] * (d["stop"] <= low + 100),
            stop=lambda d, low=low: d["stop"].clip(upper=low + 100),
        )
        for low in range(0, 1100, 100)
    )
    one, other = (
        diagnostics.residual_process(
            sp.cox(ROWS + "age", data),
            "sex",
            method="simulate",
            draws=300,
            alpha=0.5,
            progress=False,
        ).table["bound"]
        for data in (whole, split)
    )
    # Three standard errors of the ratio of two such medians.
    close(one, other, rtol=0.12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: diagnostics.compensator(fit, []), "empty"),
        (lambda fit: diagnostics.score_process(fit, draws=True), "whole number"),
        (lambda fit: diagnostics.score_process(fit).plot(["age"]), "no panel"),
        (lambda fit: diagnostics.martingale_residuals(fit, "age", span="a"), "share"),
        (lambda fit: diagnostics.functional_form(fit, ["a", "b"] * 114), "residual_process"),
        (lambda fit: diagnostics.residual_process(fit, lung["sex"].sort_values()), "another order"),
        (
            lambda _: diagnostics.influence(sp.buckley_james("Surv(time, status) ~ 1", lung)),
            "coefficients",
        ),
    ],
)
def test_bad_options_are_named(call, message):
    with pytest.raises(sp.DataError, match=message):
        call(sp.cox("Surv(time, status) ~ age", lung))


@pytest.mark.parametrize(
    ("n", "step", "noted"), [(5000, 0.04, True), (200, 0.04, False), (5000, 0.002, False)]
)
def test_an_aft_check_says_when_rounding_is_coarse_for_the_size_of_the_sample(n, step, noted):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(n), "t": step * np.ceil(rng.exponential(size=n) / step)})
    assert data["t"].nunique() > 40
    check = diagnostics.link_function(sp.aft("Surv(t) ~ x", data), draws=19, rounding=None)
    assert any("heavily tied" in note for note in check.notes) == noted


def test_splitting_episodes_leaves_the_check_of_a_rank_fit_alone():
    data = sp.simulate.aft(pd.DataFrame({"x": np.arange(80) / 80}), {"x": 1}, rng=0)
    data = data.assign(id=np.arange(80), start=0.0, stop=data["time"])
    cut = data["stop"] / 2
    halves = pd.concat([data.assign(stop=cut, event=False), data.assign(start=cut)])
    whole, split = (
        diagnostics.score_process(sp.rank_aft(ROWS + "x", rows, id="id", robust=True)).table
        for rows in (data, halves)
    )
    close(split, whole, rtol=1e-6)
