"""What cancels in exact arithmetic must not come out as a finding."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import close, literal

import survproc as sp
from survproc import reliability
from survproc.engine import clustered
from survproc.engine.multipliers import generator, multiplier_paths, suprema

RIGHT = "Surv(stop, event) ~ "
LATE = "Surv(start, stop, event) ~ "


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        yield


@pytest.fixture(params=["memory", "dask"])
def table(request):
    """Puts rows in memory or in two partitions."""
    return lambda rows: rows if request.param == "memory" else dd.from_pandas(rows, 2)


@pytest.fixture
def running_sums(monkeypatch):
    """Small samples take the path of large ones."""
    monkeypatch.setattr(clustered, "_LITERAL_CELLS", 1)


def ordinary(seed, n=24):
    rng = np.random.default_rng(seed)
    stop = 10 + rng.exponential(size=n)
    columns = {"stop": stop, "event": 1 * (rng.random(n) < 0.8), "x": rng.normal(size=n)}
    return pd.DataFrame({"start": 10.0, **columns, "w": 1.0, "c": np.arange(n) // 2})


def with_close_pair(start, gap):
    """Two rows that nearly share x are alone at risk, before or after all the others."""
    pair = {"start": start, "stop": [start + 1, start + 2], "event": [1, 0], "x": [2, 2 + gap]}
    return pd.concat([ordinary(1), pd.DataFrame(pair).assign(w=1.0, c=[0, 1])], ignore_index=True)


def literal_influences(data, *terms):
    """The times, and each cluster's influence on each step: (times, clusters, columns)."""
    x = np.column_stack([np.ones(len(data)), *(data[term] for term in terms)])
    sets = literal.risk_sets(*literal.columns(data))
    times, _, influences = literal.aalen_steps(sets, x, data["w"], data["c"])
    return times, influences


def literal_errors(data, *terms):
    times, influences = literal_influences(data, *terms)
    return times, np.linalg.norm(influences.cumsum(axis=0), axis=1).T


@pytest.mark.parametrize(("start", "gap"), [(0, 1e-2), (0, 1e-4), (50, 1e-3), (50, 3e-5)])
def test_aalen_sandwich_around_a_nearly_collinear_risk_set(table, running_sums, start, gap):
    data = with_close_pair(start, gap)
    times, errors = literal_errors(data, "x")
    assert start + 1 in times
    fit = sp.aalen(LATE + "x", table(data), cluster="c")
    close(fit.cumulative.at(times)["se"], errors, rtol=1e-7)


def test_aalen_sandwich_with_a_constant_term_is_the_same_by_either_path(monkeypatch):
    data = with_close_pair(0, 1e-3).assign(z=lambda rows: rows["c"] % 2)
    found = []
    for cells in 1, 10**6:
        monkeypatch.setattr(clustered, "_LITERAL_CELLS", cells)
        fit = sp.aalen(LATE + "x + z", data, constant="z", cluster="c")
        found.append(fit.cumulative.to_frame()["se"])
    close(*found, rtol=1e-7)


def test_aalen_sandwich_with_a_year_and_its_square(running_sums):
    data = ordinary(2, 30).assign(year=1990.0 + np.arange(30) % 13)
    data["square"] = data["year"] ** 2
    times, errors = literal_errors(data, "year", "square")
    fit = sp.aalen(RIGHT + "year + square", data, cluster="c")
    close(fit.cumulative.at(times[:15])["se"], errors[:, :15], rtol=1e-6)


def test_robust_curve_after_a_risk_set_of_tiny_weight(table):
    data = with_close_pair(0, 0.0)
    data.loc[data["start"] == 0, "w"] = 1e-6
    times, errors = literal_errors(data)
    curve = sp.nelson_aalen(LATE + "1", table(data), weights="w", cluster="c")
    close(curve.at(times)["se"], errors)


def check_band(curves, label, times, influences, highest=np.inf):
    """A band over all the times is as wide as the same draws make it from the literal influences."""
    paths = influences.cumsum(axis=0).T
    se = np.linalg.norm(paths, axis=0)
    real = se > 0
    rng = generator(0)
    draws = multiplier_paths([paths[:, real]], 200, rng) / se[real]
    bound = np.quantile(suprema(draws, np.arange(real.sum()), rng), 0.95)
    band = curves.band(start=0, stop=99, conf_type="plain", draws=200).at(times[real])
    band = band[band["curve"] == label]
    # A limit is cut off at the highest value, unless a raw curve has itself gone past that.
    highest = np.where(band["estimate"] > highest, np.inf, highest)
    close(band["upper"], np.minimum(band["estimate"] + bound * band["se"], highest))


@pytest.fixture(params=[1, 100, clustered._LITERAL_CELLS])
def any_stretches(request, monkeypatch):
    """One slot at a time is worked out row by row, or a few, or all."""
    monkeypatch.setattr(clustered, "_LITERAL_CELLS", request.param)


@pytest.mark.parametrize(("start", "gap"), [(0, 1e-2), (0, 1e-4), (50, 1e-3)])
def test_aalen_bands_and_areas_around_a_nearly_collinear_risk_set(any_stretches, start, gap):
    data = with_close_pair(start, gap)
    times, influences = literal_influences(data, "x")
    fit = sp.aalen(LATE + "x", data, cluster="c")
    check_band(fit.cumulative, "Intercept", times, influences[..., 0])

    curve = fit.predict_curves({"x": [2]}, raw=True)
    of_curve = influences @ [1, 2]
    check_band(curve, curve.labels[0], times, of_curve, highest=1)
    # A step of the hazard at t takes its share of the area beyond t.
    horizon = times[-1] + 0.1
    areas = curve.at(times)["estimate"].to_numpy() * np.diff(times, append=horizon)
    beyond = areas[::-1].cumsum()[::-1]
    close(curve.restricted_mean(horizon)["se"], np.linalg.norm(beyond @ of_curve), rtol=1e-9)


def test_aalen_influences_with_a_constant_term_add_up_to_the_variance(any_stretches):
    data = with_close_pair(0, 1e-4).assign(z=lambda rows: rows["c"] % 2)
    curves = sp.aalen(LATE + "x + z", data, constant="z", cluster="c").cumulative._set
    slope = curves.points[1]
    paths = curves.errors.paths(1, np.arange(slope.start, slope.stop))
    close(np.linalg.norm(paths, axis=0), curves.se[slope], rtol=1e-7)


def test_ordinary_influences_need_no_second_look(monkeypatch):
    curve = sp.aalen(RIGHT + "x", ordinary(9, 2000), cluster="c").predict_curves({"x": [0.5]})
    monkeypatch.delattr(clustered.ClusterInfluences, "_stretches")
    assert curve.restricted_mean(12)["se"].item() > 0
    assert curve.band(draws=20).at(11)["upper"].item() > curve.at(11)["upper"].item()


def test_robust_band_after_a_risk_set_of_tiny_weight(any_stretches):
    data = with_close_pair(0, 0.0)
    data.loc[data["start"] == 0, "w"] = 1e-14
    times, influences = literal_influences(data)
    both = pd.concat([data.assign(g=1), ordinary(2).assign(g=0, stop=lambda d: d["stop"] + 99)])
    curves = sp.nelson_aalen(LATE + "g", both, weights="w", cluster="c")
    check_band(curves, "g=1", times, influences[..., 0])


def heavy_rows_to_come(factor):
    """Subjects of two rows each. Those of the second half enter late, and weigh far more."""
    rows = pd.concat([ordinary(10, 12), ordinary(11, 12)], ignore_index=True)
    is_late = rows.index >= 12
    rows[["start", "stop"]] += 10 * is_late[:, None]
    rows["w"] = np.linspace(0.3, 1.9, 24) * np.where(is_late, factor, 1)
    rows = rows.assign(id=rows.index, g=rows.index % 2)
    middle = (rows["start"] + rows["stop"]) / 2
    return pd.concat([rows.assign(stop=middle, event=0), rows.assign(start=middle)])


def in_partitions(rows):
    return dd.from_pandas(rows.reset_index(drop=True), 2)


@pytest.mark.parametrize("factor", [1e8, 1e17])
def test_curves_of_a_dask_table_before_heavy_rows_enter(factor):
    data = heavy_rows_to_come(factor)
    start, stop, event, _ = literal.columns(data)
    w = data["w"].to_numpy()
    times, hazards = np.transpose(
        [
            (time, w[dead].sum() / w[at_risk].sum())
            for time, at_risk, dead in literal.risk_sets(start, stop, event, 0 * w)
        ]
    )
    options = {"weights": "w", "robust": False}
    hazard = sp.nelson_aalen(LATE + "1", in_partitions(data), **options)
    close(hazard.at(times)["estimate"], hazards.cumsum(), rtol=1e-12)
    survival = sp.kaplan_meier(LATE + "1", in_partitions(data), **options)
    close(survival.at(times)["estimate"], np.cumprod(1 - hazards), rtol=1e-12)


@pytest.mark.parametrize("options", [{"reverse": True, "robust": False}, {"robust": True}])
def test_groups_of_subjects_before_heavy_rows_enter(options):
    data = heavy_rows_to_come(1e13)
    found, right = (
        sp.kaplan_meier(LATE + "g", rows, weights="w", id="id", **options).to_frame()
        for rows in (in_partitions(data), data)
    )
    pd.testing.assert_frame_equal(found, right, rtol=1e-9, atol=0)


def test_tests_and_regressions_before_heavy_rows_enter():
    data = heavy_rows_to_come(1e13)
    # Only the light rows have events, so that they decide the answers.
    data["event"] *= data["start"] < 20
    options = {"weights": "w", "robust": False}
    for answer in (
        lambda rows: sp.logrank(LATE + "g", rows, **options).statistic,
        lambda rows: sp.aalen(LATE + "x", rows, **options).cumulative.to_frame()["estimate"],
        lambda rows: sp.cox(LATE + "x", rows, **options).params,
    ):
        close(answer(in_partitions(data)), answer(data))


def test_a_column_that_is_zero_for_all_at_risk_has_no_rank(table):
    # The mean of x is zero, and so is x itself for those at risk at time 1.
    x = [0, 0, 0, 0.1, 0.7, -0.3, -0.5, 0.9, -0.9]
    data = pd.DataFrame({"start": [0, 0, 0, 1, 2, 3, 1, 2, 3], "stop": [1, *range(4, 12)], "x": x})
    fit = sp.aalen(LATE + "x", table(data.assign(event=1)))
    assert fit.skipped_times.tolist() == [1, 11]


def one_group_fails(n=44):
    group = np.array(list("abc"))[np.arange(n) % 3]
    return pd.DataFrame({"stop": 1.0 + np.arange(n), "event": 1 * (group == "b"), "g": group})


@pytest.mark.parametrize("robust", [False, True])
def test_aalen_effects_of_groups_without_events_are_exactly_zero(table, robust):
    fit = sp.aalen(RIGHT + "g", table(one_group_fails()), robust=robust)
    curves = fit.cumulative.to_frame().set_index("curve")
    silent = [label for label in fit.cumulative.labels if "b" not in label]
    assert len(silent) == 2
    assert (curves.loc[silent, ["estimate", "se"]] == 0).all(axis=None)
    averages = fit.summary().tables[0]
    assert averages["pvalue"].isna().tolist() == [True, False, True]


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"method": "wls"}, {"constant": "c"}])
def test_aalen_tests_find_nothing_in_groups_without_events(options):
    data = one_group_fails().assign(
        b=lambda d: 1 * (d["g"] == "b"), c=lambda d: 1 * (d["g"] == "c")
    )
    fit = sp.aalen(RIGHT + "b + c", data, **options)
    tests = fit.effect_tests(draws=50).drop("b")
    assert tests["pvalue"].isna().all()
    assert (tests[["zero_pvalue", "constant_pvalue"]] == 1).all(axis=None)
    assert fit.pvalues.isna().all()


@pytest.mark.parametrize("conf_type", ["log", "log-log"])
def test_limits_are_unknown_once_survival_underflows(conf_type):
    data = {"stop": np.arange(1, 8), "event": np.ones(7), "x": [4, 2, 3, 1, 0, 1, 0]}
    curve = sp.cox(RIGHT + "x", data).predict_curves({"x": [9]}, conf_type=conf_type)
    last = curve.at(7).iloc[0]
    assert last["estimate"] == 0
    assert last[["lower", "upper"]].isna().all()
    assert np.isnan(curve.quantile(0.5)["upper"].item())


def test_a_plateau_of_a_limit_ends_with_the_limit():
    # Two like clusters give S = 1/2 with no error on [3, 5), then S = 0. A row enters long after.
    data = {"start": [0, 0, 0, 0, 20], "stop": [3, 3, 5, 5, 30], "event": np.ones(5)}
    curve = sp.kaplan_meier(LATE + "1", data, cluster=[1, 2, 1, 2, 2])
    assert curve.quantile(0.5)[["estimate", "lower", "upper"]].iloc[0].tolist() == [4, 4, 4]


def copies():
    """Three clusters with the same rows, whose scores at the estimate are therefore all zero."""
    return pd.concat([ordinary(3, 10).assign(c=c) for c in range(3)], ignore_index=True)


@pytest.mark.parametrize("model", [sp.cox, sp.aft])
def test_a_sandwich_of_noise_gives_a_warning_and_no_test(table, model):
    with pytest.warns(UserWarning, match="robust variance is zero"):
        fit = model(RIGHT + "x", table(copies()), cluster="c")
    assert (fit.bse == 0).all()
    assert fit.pvalues.isna().all()
    assert fit.wald_test("x").df == 0


def test_a_life_distribution_warns_of_a_sandwich_of_noise():
    with pytest.warns(UserWarning, match="robust variance is zero"):
        reliability.fit_life("Surv(stop, event)", copies(), dist="lognormal", cluster="c")


def test_robust_score_test_leaves_out_a_score_that_cancels_in_every_cluster(table):
    # Every row has a twin in its cluster with the other value of z.
    rows = ordinary(4, 12).assign(w=np.linspace(0.3, 1.9, 12))
    data = pd.concat([rows.assign(z=0.1), rows.assign(z=0.7)], ignore_index=True)
    options = {"weights": "w", "cluster": "c", "ties": "breslow"}
    with pytest.warns(UserWarning, match="z: the robust variance is zero"):
        both = sp.cox(RIGHT + "x + z", table(data), **options)
    alone = sp.cox(RIGHT + "x", data, **options)
    for test in "robust score", "Wald":
        close(both.global_tests().loc[test], alone.global_tests().loc[test])


def test_an_effect_that_is_zero_by_symmetry_does_not_rank_the_rows():
    rows = ordinary(5, 9)
    data = pd.concat([rows.assign(x=rows["x"] + 0.1), rows.assign(x=0.1 - rows["x"])])
    fit = sp.cox(RIGHT + "x", data)
    assert fit.params["x"] == 0
    assert fit.concordance_se == 0


def test_curves_of_one_cluster_each_have_no_sandwich(table):
    data = ordinary(6).assign(c=np.arange(24) % 2, w=0.7)
    with pytest.warns(UserWarning, match="c=0, c=1: the robust variance is zero"):
        curves = sp.kaplan_meier(RIGHT + "c", table(data), cluster="c", weights="w")
    assert (curves.to_frame()["se"].dropna() == 0).all()


def test_restricted_means_of_the_same_rows_do_not_differ():
    rows = ordinary(7).assign(w=np.linspace(0.3, 1.9, 24), stop=lambda d: d["stop"].round(1))
    data = pd.concat([rows.assign(g=0), rows[::-1].assign(g=1)])
    curves = sp.kaplan_meier(RIGHT + "g", data, cluster="c", weights="w")
    assert curves.restricted_mean_contrasts()["pvalue"].isna().all()


def test_one_repairable_system_has_no_sandwich():
    rows = {"start": [0, 2, 5], "stop": [2, 5, 6], "event": [1, 1, 1], "unit": [1, 1, 1]}
    for options in {"id": "unit", "robust": True}, {"cluster": "unit"}:
        with pytest.raises(sp.DataError, match="no robust variance"):
            reliability.fit_repairable("Surv(start, stop, event)", rows, **options)


def test_remaining_life_far_out_in_a_power_tail():
    life = reliability.fit_life("Surv(stop, event)", ordinary(8), dist="loglogistic")
    scale, shape = life.params
    age = 20 * scale
    # There S(t) is (t / scale)^(−shape) to many digits.
    close(life.remaining_life(age)["estimate"], age / (shape - 1), rtol=1e-6)
