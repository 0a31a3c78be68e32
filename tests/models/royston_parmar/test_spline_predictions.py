"""Predictions of `royston_parmar`, and what it does where its hazard is negative."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from support import close, numerical_gradient, random_rows
from support.splines import LAWS, Life, restricted_cubic

import survproc as sp

DATA = random_rows(4, 300, tied=False)
lung = sp.datasets.load("lung")
NEW = {"x": [0.7], "z": [0.4]}


@cache
def fitted(link):
    return sp.royston_parmar("Surv(stop, event) ~ x + z + tt(z)", DATA, link=link)


def life(fit, p, x=0.7, z=0.4):
    def spline(t):
        return restricted_cubic(t, fit.knots, p[3:]) + p[0] * x + z * (p[1] + p[2] * np.log(t))

    return Life(fit.link, spline)


def area(law, begin, end, knots):
    """∫ S dt, in log time and between knots. Far out the literal cubes would lose their digits."""
    edges = np.log(np.clip([1e-15, *knots, 1e3, 1e6, 1e12, 1e24], begin, end))
    nodes, weights = np.polynomial.legendre.leggauss(60)
    half = np.diff(edges)[:, None] / 2
    t = np.exp(edges[:-1, None] + half * (1 + nodes))
    return np.sum(half * weights * t * law.sf(t))


@pytest.mark.parametrize("link", LAWS)
def test_predictions_and_their_errors_against_the_definitions(link):
    fit = fitted(link)
    typical = np.sort(DATA["x"])[len(DATA) // 2]
    median_time = np.exp(np.median(np.log(DATA.loc[DATA["event"] == 1, "stop"])))

    def literal(p):
        law = life(fit, p)
        low, high = (life(fit, p, typical, z) for z in (-1, 1))
        return np.array(
            [
                *law.hazard([0.01, 3, 90]),
                optimize.brentq(lambda t: law.sf(t) - 0.8 * law.sf(4), 4, 99, xtol=1e-14),
                area(law, 0, np.inf, fit.knots),
                area(law, 4, np.inf, fit.knots) / law.sf(4),
                law.sf(6) / law.sf(4),
                area(law, 0, 150, fit.knots),
                life(fit, p, 0, 0).sf(2) * law.sf(5) / law.sf(2),
                *high.hazard([1, 20]) / low.hazard([1, 20]),
                0.7 * p[0] + 0.4 * (p[1] + p[2] * np.log(median_time)),
            ]
        )

    path = {"id": [1, 1], "start": [0, 2], "stop": [2, np.inf], "x": [0, 0.7], "z": [0, 0.4]}
    found = pd.concat(
        [
            fit.predict_hazard(NEW, [0.01, 3, 90], intervals=True),
            fit.predict_quantile(NEW, 0.2, given=4, intervals=True),
            fit.predict_mean(NEW, intervals=True),
            fit.predict_remaining_life(NEW, 4, intervals=True),
            fit.predict_curves(NEW, given=4).at(6),
            fit.predict_curves(NEW).restricted_mean(150),
            fit.predict_curves(path, id="id").at(5),
            fit.effect_over_time("z", values=[-1, 1]).at([1, 20]),
            fit.predict(NEW, se=True),
        ]
    )
    params = fit.params.to_numpy()
    root = np.linalg.cholesky(fit.cov_params())
    loadings = numerical_gradient(lambda e: literal(params + root @ e), 0 * params, 1e-4)
    close(found["estimate"], literal(params), rtol=1e-7)
    close(found["se"], np.linalg.norm(loadings, axis=0), rtol=1e-5)
    assert ((found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"])).all()
    close(fit.predict_survival(NEW, [2, 6, np.inf], given=4), [1, literal(params)[6], 0])
    close(fit.predict(NEW, time=1), params[:2] @ [0.7, 0.4])
    close(fit.predict_curves(NEW).quantile(0.6)["estimate"], fit.predict_quantile(NEW, 0.6))


@pytest.mark.parametrize("shape", [0.1, 1.02, 40])
@pytest.mark.parametrize("link", LAWS)
def test_means_of_very_wide_and_very_narrow_laws_and_of_rows_far_from_the_data(link, shape):
    z = LAWS[link].ppf((np.arange(200) + 0.5) / 200)
    data = {"t": np.exp(z / shape), "o": np.zeros(200)}
    fit = sp.royston_parmar("Surv(t) ~ offset(o)", data, df=1, link=link)
    level, slope = fit.params
    offsets = np.array([-8.0, 0.0, 8.0])
    standard = {
        "hazard": stats.weibull_min(slope).mean(),
        "odds": 1 / np.sinc(1 / slope) if slope > 1 else np.inf,
        "normal": np.exp(0.5 / slope**2),
    }
    close(
        fit.predict_mean({"o": offsets}),
        standard[link] * np.exp(-(level + offsets) / slope),
        atol=0,
    )


def test_an_infinite_mean_has_no_interval_but_a_restricted_one_has():
    data = {"t": stats.fisk(0.7).ppf((np.arange(100) + 0.5) / 100)}
    fit = sp.royston_parmar("Surv(t)", data, link="odds")
    table = fit.predict_mean({"t": [0]}, intervals=True)
    close(table, [np.inf, np.nan, np.nan, np.nan])
    assert np.isinf(fit.predict_remaining_life({"t": [0]}, 5)).all()
    restricted = fit.predict_curves({"t": [0]}).restricted_mean(1e4).iloc[0]
    assert restricted["lower"] < integrate.quad(stats.fisk(0.7).sf, 0, 1e4)[0] < restricted["upper"]


def test_missing_empty_and_many_rows():
    fit = fitted("hazard")
    many = pd.DataFrame({"x": np.linspace(-2, 2, 300), "z": 0.1}, np.arange(300)[::-1])
    many.iloc[1, 0] = np.nan
    for predict in (
        fit.predict,
        fit.predict_mean,
        fit.predict_quantile,
        lambda new: fit.predict_hazard(new, [-1, 0, 2]),
        lambda new: fit.predict_survival(new, [0, 2]),
    ):
        found = predict(many)
        assert found.index.equals(many.index)
        assert np.isnan(found.iloc[1]).all()
        close(found.iloc[-1:], predict(many.iloc[-1:]))
        assert np.isnan(predict(many.iloc[1:2])).all(axis=None)
        assert len(predict(many.iloc[:0])) == 0


@pytest.mark.parametrize("rows", [True, False])
def test_an_effect_over_time_is_saved_printed_and_drawn(rows):
    effect = fitted("odds").effect_over_time("z")
    file = io.BytesIO()
    effect.save(file, rows=rows)
    file.seek(0)
    again = sp.load(file)
    assert str(again) == str(effect)
    close(again.to_frame().iloc[:, 1:], effect.to_frame().iloc[:, 1:])
    assert again.plot().get_yscale() == "log"
    with pytest.raises(sp.DataError, match="after zero"):
        effect.at(0)


@cache
def dipping():
    """Two waves of events, between which the spline overshoots."""
    shares = (np.arange(40) + 0.5) / 40
    times = np.concatenate([1 + shares, 50 + 50 * shares])
    with pytest.warns(sp.ConvergenceWarning, match="negative for 80 of the 80 rows used, between"):
        return sp.royston_parmar("Surv(t)", {"t": times}, df=4)


def test_a_negative_hazard_is_reported_with_its_times():
    fit = dipping()
    law = Life("hazard", lambda t: restricted_cubic(t, fit.knots, fit.params.to_numpy()))
    start, stop = fit.negative_hazards().iloc[0]
    close(law.hazard([start, stop]), [0, 0], atol=1e-12)
    grid = np.geomspace(0.1, 200, 500)
    assert np.array_equal(law.hazard(grid) < 0, (grid > start) & (grid < stop))
    assert f"between times {start:.4g} and {stop:.4g}" in " ".join(str(fit).split())

    with pytest.warns(sp.ConvergenceWarning, match="1 of the 1 row predicted"):
        table = fit.predict_hazard({"t": [0]}, np.sqrt(start * stop), intervals=True)
    close(table["estimate"], law.hazard(np.sqrt(start * stop)))
    assert table[["lower", "upper"]].isna().all(axis=None)
    # Survival passes this level three times, and the quantile is the first.
    level = law.sf([start, stop]).mean()
    with pytest.warns(sp.ConvergenceWarning, match="negative"):
        first = fit.predict_quantile({"t": [0]}, 1 - level).iloc[0]
    assert first < start
    close(law.sf(first), level)
    # Nothing is amiss for those who have outlived the dip, or with the lower df that is advised.
    assert fit.predict_remaining_life({"t": [0]}, 1.01 * stop).iloc[0] > 0
    data = {"t": np.concatenate([np.linspace(1, 2, 40), np.linspace(50, 100, 40)])}
    assert sp.royston_parmar("Surv(t)", data, df=2).negative_hazards().empty
    with pytest.warns(sp.ConvergenceWarning, match=r'df=4, link="hazard"\).*negative'):
        sp.compare_distributions("Surv(t)", data, dists=[], spline_df=4)


def test_simulated_lives_follow_the_positive_part_of_the_hazard():
    fit = dipping()
    law = Life("hazard", lambda t: restricted_cubic(t, fit.knots, fit.params.to_numpy()))
    start, stop = fit.negative_hazards().iloc[0]
    lives = sp.simulate.from_fit(fit, {"row": np.arange(4000)}, rng=0)["t"]
    assert not lives.between(start, stop).any()
    expected = [law.sf(1.5), law.sf(start) * law.sf(70) / law.sf(stop)]
    close([(lives > 1.5).mean(), (lives > 70).mean()], expected, atol=0.025)


def test_a_row_far_from_the_data_can_have_a_hazard_that_ends_negative():
    fit = sp.royston_parmar("Surv(time, status) ~ sex + tt(sex)", lung)
    new = pd.DataFrame({"sex": [1, None, -9]}, ["near", "unknown", "far"])
    assert fit.negative_hazards(new).to_dict("index") == {"far": {"start": 0.0, "stop": np.inf}}
    with pytest.warns(sp.ConvergenceWarning, match="1 of the 3 rows predicted, at all times"):
        means = fit.predict_mean(new)
    assert np.isfinite(means["near"])
    assert np.isinf(means["far"])
    for predict in fit.predict_curves, fit.predict_quantile, lambda n: fit.predict_survival(n, 9):
        with pytest.warns(sp.ConvergenceWarning, match=r"negative_hazards\(new\)"):
            predict(new)
    with (
        pytest.warns(sp.ConvergenceWarning, match="negative"),
        pytest.raises(sp.DataError, match="no hazard ratio at time 100"),
    ):
        fit.effect_over_time("sex", values=[1, -9]).at(100)


@pytest.mark.filterwarnings("ignore:The fitted hazard is negative")
def test_a_covariate_counts_only_while_its_subject_has_it():
    data = random_rows(1, 240, tied=False).assign(start=0.0)
    pieces = sp.split_episodes(data, [0.1, 4], start="start", stop="stop", event="event")
    pieces = pieces.reset_index(drop=True)
    formula = "Surv(start, stop, event) ~ x + tt(x, knots=[3, 9])"
    whole, split = (sp.royston_parmar(formula, rows, df=2, id="id") for rows in (data, pieces))
    found = split.negative_hazards()
    joined = found.join(pieces["id"]).groupby("id").agg({"start": "min", "stop": "max"})
    assert 0 < len(joined) < len(found)
    close(joined, whole.negative_hazards())


def test_a_ratio_over_time_compares_two_different_values_when_the_quartiles_are_equal():
    lung = sp.datasets.load("lung")
    lung["grade"] = np.select([lung["age"] < 52, lung["age"] > 73], [1, 3], 2)
    fit = sp.royston_parmar("Surv(time, status) ~ grade + tt(grade)", lung)
    assert fit.effect_over_time("grade").at([365])["curve"].tolist() == ["grade: 3 vs 1"]


@pytest.mark.parametrize("df", [8, 30])
def test_the_df_that_is_advised_under_ties_can_be_fitted(df):
    data = {"time": [1, 2, 3, 4, *[5] * 6, 6, 7, 8, 9, 10, 11, 12]}
    with pytest.raises(sp.DataError, match=r"df=\d+ or less") as refusal:
        sp.royston_parmar("Surv(time) ~ 1", data, df=df)
    advised = int(str(refusal.value).split("df=")[1].split()[0])
    assert len(sp.royston_parmar("Surv(time) ~ 1", data, df=advised).knots) == advised + 1


@pytest.mark.filterwarnings("ignore:The fitted hazard is negative")
def test_a_ratio_over_time_has_gaps_where_a_hazard_is_negative():
    fit = sp.royston_parmar("Surv(time, status) ~ sex + tt(sex, df=2)", lung)
    effect = fit.effect_over_time("sex", values=[1, -12])
    table = effect.to_frame()
    gaps = table.loc[table["estimate"].isna(), "time"]
    assert 0 < len(gaps) < len(table)
    assert "sex: -12 vs 1" in str(effect) and effect.plot().lines
    with pytest.raises(sp.DataError, match="no hazard is negative"):
        effect.at(gaps.iloc[0])


def test_a_life_that_ends_by_time_zero_is_refused_with_advice_that_works():
    data = lung.assign(lower=lung["time"], upper=lung["time"].where(lung["status"] == 1))
    data.loc[0, ["lower", "upper"]] = np.nan, 0
    formula = "Interval(lower, upper) ~ sex + tt(sex, df=2)"
    with pytest.raises(sp.DataError, match=r"Interval\(0, t\)"):
        sp.royston_parmar(formula, data)
    data.loc[0, ["lower", "upper"]] = 0, 1
    assert sp.royston_parmar(formula, data).converged
