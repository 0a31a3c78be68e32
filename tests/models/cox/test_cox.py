import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import close, literal, numerical_gradient, prepared, random_rows

import survproc as sp

lung = sp.datasets.load("lung")
ROWS = "Surv(start, stop, event) ~ "


def test_worked_values():
    fit = sp.cox("Surv(time, status) ~ age + sex + ph_ecog", lung)
    assert fit.nobs == 227
    close(fit.params, [0.011066765, -0.552612396, 0.463728475], rtol=0, atol=1e-9)
    close(fit.bse, [0.009267411, 0.167739054, 0.113577266], rtol=0, atol=1e-9)
    close([fit.llnull, fit.llf], [-744.4804558, -729.2301214], rtol=0, atol=1e-7)
    heart = sp.cox(ROWS + "age + surgery + transplant", sp.datasets.load("heart"))
    close(heart.params, [0.030536315, -0.773327645, 0.016095605], rtol=0, atol=1e-9)


def test_three_subjects_in_closed_form():
    # With r = exp(β) the likelihood is r / (2r + 1) × 1 / (r + 1), largest at r = 1/√2.
    fit = sp.cox("Surv(t, d) ~ x", {"t": [1, 2, 3], "d": [1, 1, 0], "x": [1, 0, 1]})
    r = np.sqrt(0.5)
    close(fit.params, np.log(r))
    close(fit.llf, np.log(r / (2 * r + 1) / (r + 1)))
    close(fit.bse**-2, 2 * r / (2 * r + 1) ** 2 + r / (r + 1) ** 2)
    first, second = 1 / (2 * r + 1), 1 / (2 * r + 1) + 1 / (r + 1)
    close(fit.baseline().at([0.5, 1, 2])["estimate"], [0, first, second])
    close(fit.residuals("cox_snell"), [r * first, second, r * second])
    close(fit.residuals("schoenfeld"), [1 - 2 * r / (2 * r + 1), -r / (r + 1)])


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("drift", [0.5, -0.5])
def test_linear_predictor_that_spans_thirty_either_way(ties, drift):
    rng = np.random.default_rng(3)
    data = random_rows(3, 400)
    # Risk drifts with the time of entry, so some risk sets are tiny beside those that pass them.
    data["start"], noise = rng.integers(0, 200, 400), rng.normal(size=400)
    data["x"] = (data["start"] - 100) * drift + noise
    life = np.ceil(rng.exponential(3 * np.exp(-noise)))
    data["stop"], data["event"] = data["start"] + np.minimum(life, 3), life <= 3
    fit = sp.cox(ROWS + "z + x + strata(s)", data, ties=ties, weights="w")
    assert np.ptp(fit.predict()) > 60
    sets = literal.risk_sets(*literal.columns(data, "s"))
    loglik, score, information, expected = literal.cox(
        sets, data[["z", "x"]].to_numpy(), fit.params.to_numpy(), ties, data["w"].to_numpy()
    )
    close(fit.llf, loglik, rtol=1e-11)
    close(np.linalg.solve(information, score), [0, 0], atol=1e-9)
    close(fit.cov_params(), np.linalg.inv(information))
    close(fit.residuals("cox_snell"), expected)


@pytest.mark.parametrize("sign", [1, -1])
def test_offsets_from_minus_to_plus_thirty(sign):
    data = random_rows(4, 300, tied=False)
    data["start"], data["stop"] = np.arange(300.0), np.arange(300.0) + data["stop"]
    data["shift"] = sign * np.linspace(-30, 30, 300)
    fit = sp.cox(ROWS + "x + offset(shift)", data)
    sets = literal.risk_sets(*literal.columns(data))
    loglik, score, information, expected = literal.cox(
        sets, data[["x"]].to_numpy(), fit.params.to_numpy(), offset=data["shift"].to_numpy()
    )
    close([fit.llf, fit.bse["x"] ** -2, score[0]], [loglik, information[0, 0], 0], atol=1e-9)
    close(fit.residuals("cox_snell"), expected)


def test_exact_ties_equal_a_sum_over_subsets():
    data = random_rows(1, 36)
    fit = sp.cox(ROWS + "x + z + strata(s)", data, ties="exact")
    sets = literal.risk_sets(*literal.columns(data, "s"))
    loglik, score, information, _ = literal.cox(
        sets, data[["x", "z"]].to_numpy(), fit.params, "exact"
    )
    close([fit.llf, *score], [loglik, 0, 0], atol=1e-9)
    close(fit.cov_params(), np.linalg.inv(information))
    with pytest.raises(sp.DataError, match="efron"):
        fit.residuals("score")
    with pytest.raises(sp.DataError, match="efron"):
        sp.cox(ROWS + "x", data, ties="exact", weights="w")


def test_exact_ties_on_hundreds_of_events_match_the_noncentral_hypergeometric():
    counts = [260, 540, 140, 660]
    data = {"t": np.ones(1600), "d": np.repeat([1, 0, 1, 0], counts), "x": np.repeat([1, 0], 800)}
    odds = stats.contingency.odds_ratio(np.reshape(counts, (2, 2))).statistic
    close(sp.cox("Surv(t, d) ~ x", data, ties="exact").params, np.log(odds))


def test_matched_pairs_have_the_discordant_ratio():
    exposure = np.repeat([[1, 0], [0, 1], [1, 1]], [3000, 1000, 500], axis=0).ravel()
    data = {"t": np.ones(9000), "case": np.tile([1, 0], 4500), "x": exposure}
    fit = sp.cox("Surv(t, case) ~ x + strata(pair)", {**data, "pair": np.arange(9000) // 2})
    close([fit.params["x"], fit.bse["x"] ** 2], [np.log(3), 1 / 3000 + 1 / 1000])


def test_error_along_a_path_is_the_delta_method():
    data = random_rows(5)
    fit = sp.cox(ROWS + "x + z", data, ties="breslow")
    path = pd.DataFrame({"start": [0, 3], "stop": [3, 9], "x": [-1, 0.5], "z": [1, 0], "id": 1})
    x, beta = data[["x", "z"]].to_numpy(), fit.params.to_numpy()
    sets = [s for s in literal.risk_sets(*literal.columns(data)) if s[0] <= 8]
    counts = np.array([len(dead) for *_, dead in sets])

    def jumps(b):
        own = np.exp(path[["x", "z"]].to_numpy() @ b)
        return counts * [own[int(t > 3)] / np.exp(x[rows] @ b).sum() for t, rows, _ in sets]

    slope = numerical_gradient(lambda b: jumps(b).sum(), beta)
    variance = (jumps(beta) ** 2 / counts).sum() + slope @ fit.cov_params() @ slope
    survival = np.exp(-jumps(beta).sum())
    point = fit.predict_curves(path, id="id").at(8)
    close(point[["estimate", "se"]], [survival, survival * np.sqrt(variance)])


def test_restricted_mean_of_predictions_is_the_delta_method():
    data = random_rows(6)
    fit = sp.cox(ROWS + "x", data, ties="breslow")
    sets = [s for s in literal.risk_sets(*literal.columns(data)) if s[0] <= 8]
    counts, x = np.array([len(s[2]) for s in sets]), data["x"].to_numpy()
    widths = np.diff([0, *(s[0] for s in sets), 8])

    def areas(point):
        jumps = point[1:] / [np.exp(point[0] * x[rows]).sum() for _, rows, _ in sets]
        return np.exp(-np.outer(np.exp([0, point[0]]), np.append(0, jumps.cumsum()))) @ widths

    point = np.append(fit.params, counts)
    slopes, variances = numerical_gradient(areas, point), np.append(fit.bse**2, counts)
    curves = fit.predict_curves({"x": [0, 1]})
    close(
        curves.restricted_mean(8)[["estimate", "se"]].T,
        [areas(point), np.sqrt(variances @ slopes**2)],
    )
    close(curves.restricted_mean_contrasts(8)["se"][0], np.sqrt(variances @ np.diff(slopes) ** 2))


def test_profile_limits_are_where_the_likelihood_ratio_test_rejects():
    data = random_rows(2, 40)
    fit = sp.cox(ROWS + "x + z", data)
    sets, x = list(literal.risk_sets(*literal.columns(data))), data[["x", "z"]].to_numpy()
    for limit in fit.conf_int(0.1, method="profile").loc["x"]:
        best = optimize.minimize_scalar(
            lambda z, b=limit: -literal.cox(sets, x, np.array([b, z]))[0]
        )
        close(2 * (fit.llf + best.fun), stats.chi2.ppf(0.9, 1))


def test_profile_interval_under_separation_has_one_finite_limit():
    with pytest.warns(sp.ConvergenceWarning):
        fit = sp.cox("Surv(t) ~ x", {"t": [1, 2, 3, 4], "x": [1, 1, 0, 0]})
    lower, upper = fit.conf_int(method="profile").loc["x"]
    r = np.exp(lower)
    close(-2 * np.log(2 * r / (2 * r + 2) * r / (r + 2)), stats.chi2.ppf(0.95, 1), rtol=1e-6)
    assert upper == np.inf


def test_contrasts_agree_with_a_change_of_reference_level():
    veteran = prepared("veteran")
    fit = sp.cox("Surv(time, status) ~ karno + celltype", veteran)
    other = sp.cox("Surv(time, status) ~ karno + C(celltype, Treatment('adeno'))", veteran)
    contrast = fit.t_test("celltype[T.large] - celltype[T.adeno]")
    close([contrast.effect, contrast.sd, contrast.pvalue], other.to_frame().iloc[-1, [0, 1, 3]])
    assert contrast.table.index[0] == "-1 celltype[T.adeno] + celltype[T.large] = 0"
    close(fit.wald_test("celltype").statistic, other.wald_test_terms()["statistic"].iloc[1])
    close(fit.wald_test(np.eye(4)).statistic, fit.global_tests().loc["Wald", "statistic"])
    close(fit.hazard_ratios()[["lower", "upper"]], np.exp(fit.conf_int()))
    with pytest.raises(sp.DataError, match="karno"):
        fit.t_test("carno = 0")


def test_nested_comparison_and_what_it_refuses():
    def fit(right, **options):
        return sp.cox(f"Surv(time, status) ~ {right}", lung, **options)

    small, large = fit("age"), fit("bs(age, df=4) + sex")
    test = small.lr_test(large)
    assert test.df == 4
    close(test.pvalue, stats.chi2.sf(2 * (large.llf - small.llf), 4))
    close(fit("1").lr_test(small).statistic, small.global_tests()["statistic"].iloc[0])
    for other, reason in [
        (fit("age + ph_ecog"), "different rows"),
        (fit("sex + I(sex * age)"), "special case"),
        (fit("age + I(age**2) + strata(sex)"), "same strata"),
        (fit("age + sex", robust=True), "wald_test"),
    ]:
        with pytest.raises(sp.DataError, match=reason):
            small.lr_test(other)


def test_term_effect_is_a_difference_of_predictions():
    fit = sp.cox("Surv(time, status) ~ age + I(age**2) + C(sex) + strata(ph_ecog)", lung)
    effect = fit.term_effect("age", reference=60).to_frame()
    contrast = fit.t_test(np.array([[39 - 60, 39**2 - 60**2, 0]]))
    close(effect.loc[39, ["estimate", "se"]], [contrast.effect, contrast.sd])


def test_a_rare_covariate_with_a_large_effect_converges():
    time = np.arange(1.0, 5001)
    fit = sp.cox("Surv(t) ~ x", {"t": time, "x": np.isin(time, [1, 3, 4])})
    sets = list(literal.risk_sets(0 * time, time, time < 5, 0 * time))
    score = literal.cox(sets, np.isin(time, [1, 3, 4])[:, None] * 1.0, fit.params.to_numpy())[1]
    assert fit.converged
    close(score, 0, atol=1e-8)


def test_running_out_of_iterations_is_reported():
    with pytest.warns(sp.ConvergenceWarning, match=r"sex.*max_iter"):
        assert not sp.cox("Surv(time, status) ~ sex", lung, max_iter=1).converged


def test_ids_with_repeated_events_get_the_sandwich_unless_refused():
    bladder, formula = sp.datasets.load("bladder"), ROWS + "rx + size"
    clustered = sp.cox(formula, bladder, cluster="id")
    close(sp.cox(formula, bladder, id="id").bse, clustered.bse)
    plain = sp.cox(formula, bladder, cluster="id", robust=False)
    close(plain.cov_params(), clustered.cov_params(robust=False))
    close(plain.bse, sp.cox(formula, bladder).bse)


@pytest.mark.parametrize("right", ["x + z", "x + g + strata(family)", "x + I(id < 3)"])
def test_a_pilot_fit_on_large_data_changes_only_the_path(right, monkeypatch):
    data = random_rows(0, 45_000)
    fit = sp.cox(ROWS + right, data, weights="w")
    monkeypatch.setattr("survproc.models.cox.estimation.pilot_rows", lambda *_: None)
    cold = sp.cox(ROWS + right, data, weights="w")
    close([*fit.params, *fit.bse, fit.llf], [*cold.params, *cold.bse, cold.llf])
