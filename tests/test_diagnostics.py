import literal
import numpy as np
import pytest
from scipy import stats
from support import (
    close,
    data_options,
    fingerprint,
    numerical_gradient,
    prepared,
    r_cases,
    random_rows,
)
from test_aft import SPRINGS, moving_rows, springs

import survproc as sp
from survproc import diagnostics
from survproc.diagnostics.null_law import multiplier_draws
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
def test_cumulative_residuals_against_timereg_and_mets(r):
    data = prepared(r["case"]["data"])
    i = np.arange(1, len(data) + 1)
    x = data["sex"] if r["case"]["data"] == "lung" else np.log(data["albumin"])
    data = data.assign(time=data["time"] + i / 1000, x=x, age=data["age"] + i / 1e5)
    fit = sp.cox("Surv(time, status) ~ age + x", data)

    def agree(ours, theirs):
        # Three standard errors of the difference between runs of 5000 draws or more.
        ours = np.asarray(ours)
        assert (np.abs(ours - theirs) <= 3 * np.sqrt(2 * ours * (1 - ours) / 5000)).all()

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
    weights = 1.0 + data["id"].to_numpy() % 3

    def fit_with(scales):
        return MODELS[model](data, weights=weights * scales[family], id="id", cluster=family)

    fit = fit_with(np.ones(20))
    chosen = [5, 20, 35]

    def process(scales):
        again = fit_with(scales)
        if over_time:
            return np.subtract(*again._intensity.counts(a))[chosen].ravel()
        return (weights * scales[family] * again.residuals().to_numpy()) @ a

    class Identity:
        """In place of random multipliers, so that the draws are a root of their covariance."""

        def standard_normal(self, shape):
            return np.eye(*shape)

    monkeypatch.setattr("survproc.diagnostics.null_law._BLOCK_CELLS", 1)
    linear = fit._intensity.linearise(a, fit._intensity.times[chosen] if over_time else None)
    root = multiplier_draws(fit, linear, 6 if over_time else 2, 20, Identity(), False)
    slopes = numerical_gradient(process, np.ones(20))
    close(root.T @ root, slopes.T @ slopes, rtol=1e-5, atol=1e-6)


def test_bridges_restore_the_supremum_between_grid_points():
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(4000, 600)).cumsum(axis=1)
    grid = grid_points(np.ones(600), 12)
    close(suprema(walks[:, grid], grid, rng).mean(), np.abs(walks).max(axis=1).mean(), rtol=0.005)


def test_veteran_has_a_fading_karnofsky_effect():
    fit = sp.cox("Surv(time, status) ~ karno + age + trt", prepared("veteran"))
    diagnosis = sp.diagnose(fit)
    assert diagnosis.findings[0].startswith("The effect of karno fades with time")
    assert (diagnosis.table["adjusted_pvalue"] >= diagnosis.table["pvalue"]).all()
    assert 0 < diagnostics.score_process(fit).table.loc["karno", "pvalue"] < 0.005


def test_pbc_rejects_bilirubin_and_prefers_its_log():
    others = "Surv(time, death) ~ age + edema + log(albumin) + log(protime) + "
    plain, logged = (sp.cox(others + term, prepared("pbc")) for term in ("bili", "log(bili)"))
    worse, better = (diagnostics.functional_form(fit, "bili") for fit in (plain, logged))
    assert worse.pvalue == 1 / 1001
    assert better.pvalue > 0.02
    assert worse.table["statistic"].iloc[0] > 3 * better.table["statistic"].iloc[0]
    assert any("try log(bili)" in finding for finding in sp.diagnose(plain).findings)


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
    assert any("rough" in note for note in check.notes) == (
        method == "auto" and model is not sp.bayes_aft
    )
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


def test_a_good_fit_is_never_called_right_and_a_wrong_law_is_found():
    data = sp.simulate.aft(
        {"x": np.linspace(0, 1, 400)}, {"x": 1}, baseline=stats.lognorm(1), rng=0
    )
    (finding,) = sp.diagnose(sp.aft("Surv(time, event) ~ x", data, dist="lognormal")).findings
    assert "absence of evidence" in finding
    assert any(
        "compare_distributions" in f
        for f in sp.diagnose(sp.aft("Surv(time, event) ~ x", data)).findings
    )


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


@pytest.mark.parametrize("model", [sp.cox, sp.aalen, sp.aft, sp.rank_aft])
def test_compensators_of_subjects_end_at_their_residuals(model):
    fit = model(ROWS + "x", moving_rows(recurrent=True), id="id")
    ends = diagnostics.compensator(fit, subjects=[3, 8]).to_frame().groupby("curve").last()
    close(ends["residual"], fit.residuals(collapse=True)[[3, 8]], atol=1e-9)


def test_graphical_checks_hold_the_right_numbers():
    fit = sp.cox("Surv(time, status) ~ age + sex", lung, ties="breslow")
    women = lung.query("sex == 2")
    count = women.query("time <= 201")["status"].sum()
    points = (
        diagnostics.arjas(fit, "sex").to_frame().query("curve == 'sex=2'").set_index("observed")
    )
    own = np.diag(fit.predict_survival(women, np.minimum(women["time"], 201)))
    close(points["expected"][count], -np.log(own).sum())

    groups = (
        sp.nelson_aalen("Surv(time, status) ~ sex", lung).to_frame().query("events > 0")["estimate"]
    )
    close(diagnostics.parallel_hazards(fit, "sex").to_frame()["log_hazard"], np.log(groups))
    close(diagnostics.shifted_hazards(fit, "sex").to_frame()["hazard"], groups)
    residuals = {"r": fit.residuals("cox_snell"), "d": lung["status"]}
    close(
        diagnostics.cox_snell(fit).to_frame()["hazard"],
        sp.nelson_aalen("Surv(r, d)", residuals).to_frame().query("events > 0")["estimate"],
    )

    worst = fit.residuals("deviance").abs().nlargest(2).index
    assert [
        text.get_text() for text in diagnostics.deviance_residuals(fit, worst=2).plot().texts
    ] == list(map(str, worst))
    assert (
        diagnostics.influence(fit).to_frame().index[0]
        == fit.residuals("dfbetas").abs().max(axis=1).idxmax()
    )
    smooth = diagnostics.martingale_residuals(
        sp.cox("Surv(time, death)", prepared("pbc")), "log(bili)"
    ).to_frame()["smooth"]
    assert smooth.iloc[0] < -0.3 < 0.5 < smooth.iloc[-1]


def test_a_fit_without_finite_estimates_is_not_given_pvalues():
    with pytest.warns(sp.ConvergenceWarning):
        fit = sp.aft("Surv(t) ~ x", {"t": [1.0, 2.0], "x": [0.0, 1.0]})
    with pytest.raises(sp.DataError, match="not finite"):
        diagnostics.score_process(fit, draws=5)


def test_a_fit_with_no_spread_is_checked_without_a_finding():
    fit = sp.buckley_james("Surv(t) ~ x", {"t": [3.0] * 6, "x": range(6)})
    assert diagnostics.functional_form(fit, "x", draws=19).pvalue > 0.05
