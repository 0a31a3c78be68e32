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

RIGHT = "Surv(stop, event) ~ "
LATE = "Surv(start, stop, event) ~ "


@pytest.fixture(params=["memory", "dask"])
def table(request):
    """Puts rows in memory or in two partitions."""
    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        yield lambda rows: rows if request.param == "memory" else dd.from_pandas(rows, 2)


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


def literal_errors(data, *terms):
    x = np.column_stack([np.ones(len(data)), *(data[term] for term in terms)])
    sets = literal.risk_sets(*literal.columns(data))
    times, _, errors = literal.aalen(sets, x, data["w"], data["c"])
    return times, errors.T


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
