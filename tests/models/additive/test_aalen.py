import numpy as np
import pandas as pd
import pytest
from support import (
    close,
    data_options,
    fingerprint,
    numerical_gradient,
    prepared,
    r_cases,
    random_rows,
)

import survproc as sp

ROWS = "Surv(start, stop, event) ~ "


def by_time(fit, column):
    return fit.cumulative.to_frame()[column].to_numpy().reshape(len(fit.cumulative.labels), -1).T


@r_cases("additive", "aareg")
def test_against_aareg(r):
    case = r["case"]
    options = {"max_time": r["until"], **data_options(case)}
    fit = sp.aalen(r["formula"], prepared(case["data"]), robust=True, **options)
    close(fingerprint(by_time(fit, "estimate")), r["cumulative"])
    close(fingerprint(by_time(fit, "se") ** 2), r["robust"])
    # aareg squares case weights, which is not what frequencies call for.
    if case["weights"] == "none":
        fit = sp.aalen(r["formula"], prepared(case["data"]), robust=False, **options)
        close(fingerprint(by_time(fit, "se") ** 2), r["martingale"])
        close(fit.effect_tests(draws=1)["z"], r["z"])


@r_cases("additive", "timereg")
def test_against_timereg(r):
    case, lung = r["case"], prepared("lung")
    lung = lung.assign(time=lung["time"] + np.arange(1, 229) / 1000)
    formula = f"Surv({'start, ' * case['entry']}time, status) ~ age + sex"
    options = {
        "constant": {"none": None, "sex": "sex", "all": True}[case["constant"]],
        **data_options(case),
    }
    for kind in "martingale", "robust":
        fit = sp.aalen(
            formula, lung, max_time=r["until"] + 1e-9, robust=kind == "robust", **options
        )
        close(fingerprint(by_time(fit, "estimate")), r["cumulative"])
        close(fit.params, r.get("gamma", []))
        close(fit.cov_params(), r.get(f"gamma_{kind}", []))
        close(fingerprint(by_time(fit, "se") ** 2), r[kind])


def test_without_covariates_it_is_nelson_aalen_in_each_stratum():
    data = random_rows(0)
    for options in {"weights": "w"}, {"cluster": "family"}:
        add = sp.aalen(ROWS + "strata(g)", data, **options).cumulative
        na = sp.nelson_aalen(ROWS + "g", data, conf_type="plain", **options)
        assert add.labels == [f"Intercept[g={g}]" for g in "abc"]
        close(add.at([3, 9, 99])[["estimate", "se"]], na.at([3, 9, 99])[["estimate", "se"]])


def test_blocks_of_slots_equal_a_regression_at_each_time(monkeypatch):
    monkeypatch.setattr("survproc.engine.grams._BLOCK_CELLS", 64)
    data = random_rows(1, 300, tied=False)
    data.loc[:, ["start", "stop"]] += (
        data["start"].to_numpy()[:, None] + np.linspace(0, 3, 300)[:, None]
    )
    fit = sp.aalen(ROWS + "x + g", data, weights="w")
    x = np.column_stack([np.ones(300), data["x"], data["g"] == "b", data["g"] == "c"])
    steps, skipped = [], []
    for time in np.sort(data["stop"][data["event"] == 1]):
        root = np.sqrt(data["w"] * ((data["start"] < time) & (time <= data["stop"]))).to_numpy()
        step, _, rank, _ = np.linalg.lstsq(x * root[:, None], root * (data["stop"] == time))
        steps.append(step) if rank == 4 else skipped.append(time)
    close(by_time(fit, "estimate"), np.cumsum(steps, axis=0))
    close(fit.skipped_times, skipped)
    assert f"{len(skipped)} event times" in str(fit)
    close(x.T @ (data["w"] * fit.residuals()), np.zeros(4), atol=1e-9)


def test_an_offset_is_a_constant_term_with_a_known_coefficient():
    data = random_rows(2)
    fit = sp.aalen(ROWS + "x + z + s", data, constant=["z", "s"])
    known = sp.aalen(
        ROWS + "x + s + offset(k)", data.assign(k=fit.params["z"] * data["z"]), constant="s"
    )
    close(known.params, fit.params["s"])
    close(by_time(known, "estimate"), by_time(fit, "estimate"))
    close(known.residuals(), fit.residuals(), atol=1e-10)


@pytest.mark.parametrize("constant", [None, "z"])
def test_robust_errors_of_predictions_are_the_infinitesimal_jackknife(constant):
    data = random_rows(3, 90)
    family = pd.factorize(data["family"])[0]
    path = {"id": [1, 1], "start": [0, 3], "stop": [3, 20], "x": [0, 1], "z": [0.5, 0], "s": [0, 1]}

    def curves(scales):
        options = {"weights": data["w"] * scales[family], "cluster": "family", "max_time": 9}
        fit = sp.aalen(ROWS + "x + z + strata(s)", data, constant=constant, **options)
        return fit.predict_curves(path, id="id", raw=True)

    def statistics(curve):
        return pd.concat([curve.at([2, 7]), curve.restricted_mean(8)])

    ones = np.ones(family.max() + 1)
    slopes = numerical_gradient(
        lambda scales: statistics(curves(scales))["estimate"].to_numpy(), ones
    )
    close(statistics(curves(ones))["se"], np.linalg.norm(slopes, axis=0), rtol=1e-7)


def test_predicted_survival_is_a_valid_curve_unless_raw():
    fit, new, times = (
        sp.aalen(ROWS + "x + z", random_rows(4)),
        {"x": [-3, 0], "z": [0, 0]},
        np.arange(15),
    )
    raw, valid = (fit.predict_survival(new, times, raw=flag).to_numpy() for flag in (True, False))
    b = fit.cumulative.at(times)["estimate"].to_numpy().reshape(3, -1)
    close(raw, np.exp(-np.array([b[0] - 3 * b[1], b[0]])))
    assert raw.max() > 1
    close(valid, np.minimum.accumulate(raw, axis=1))
    for given in None, 4:
        curves = fit.predict_curves(new, given=given)
        close(curves.at(times)["estimate"], fit.predict_survival(new, times, given=given))
    assert "negative fitted hazards" in str(fit.predict_curves(new))
    assert fit.negative_hazards == (fit.residuals("cox_snell") < -1e-10).sum() > 0


def test_weights_use_only_the_past():
    data = random_rows(5, 600, tied=False)
    late = data["stop"] > 6
    swapped = data.copy()
    for column in "stop", "event":
        swapped.loc[late, column] = data.loc[late, column].to_numpy()[::-1]
    one, other = (sp.aalen(ROWS + "x", d, method="wls").cumulative for d in (data, swapped))
    close(one.at([1, 6])["estimate"], other.at([1, 6])["estimate"])
    assert not np.allclose(one.at(12)["estimate"], other.at(12)["estimate"])
    assert not np.allclose(
        one.at(6)["estimate"], sp.aalen(ROWS + "x", data).cumulative.at(6)["estimate"]
    )


def test_redundant_terms_and_bad_options():
    data = random_rows(6)
    with pytest.warns(sp.ConvergenceWarning, match=r"I\(2 \* x\)"):
        assert sp.aalen(ROWS + "x + I(2 * x)", data).cumulative.labels == ["Intercept", "x"]
    with pytest.raises(sp.DataError, match="terms are 'x'"):
        sp.aalen(ROWS + "x", data, constant="y")
    with pytest.raises(sp.DataError, match="full rank"):
        sp.aalen(ROWS + "x", data, min_at_risk=1000)


def test_a_fit_with_no_constant_terms_has_an_empty_table_of_term_tests():
    assert sp.aalen("Surv(time, status) ~ sex", sp.datasets.load("lung")).wald_test_terms().empty


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"constant": "x"}, {"method": "wls"}])
def test_a_stratum_rests_while_nobody_in_it_is_at_risk(options):
    rng = np.random.default_rng(0)
    x, g = rng.uniform(0, 2, 1000), np.arange(1000) % 2
    life, end = rng.exponential(1 / (0.5 + x)), np.where(g == 0, 0.3, 3)
    data = {"t": np.minimum(life, end), "e": life <= end, "x": x, "g": g}
    fit, new = sp.aalen("Surv(t, e) ~ x + strata(g)", data, **options), {"x": [1.5], "g": [0]}
    curves = fit.predict_curves(new).at([0.4, 2])
    for table in fit.cumulative.at([0.4, 2]).iloc[:2], curves:
        close(*table[["estimate", "se"]].to_numpy())
    close(fit.predict_survival(new, [0.4, 2]), [curves["estimate"]])
    tests = fit.effect_tests().loc["Intercept[g=0]"]
    assert abs(tests["mean effect"] - 0.5) < 3 * tests["se"]
    assert tests["constant_pvalue"] > 0.05
    assert sp.simulate.from_fit(fit, rng=0).query("g == 0")["t"].max() <= 0.3


def test_a_raw_curve_above_one_lies_within_its_limits():
    fit = sp.aalen("Surv(time, status) ~ age + sex", sp.datasets.load("lung"))
    row = fit.predict_curves({"age": [40], "sex": [2]}, raw=True).at(60).iloc[0]
    assert 1 < row["lower"] < row["estimate"] < row["upper"]
