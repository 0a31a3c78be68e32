"""Row labels, types and names on their way into a fit, and the doubts that are raised on the way."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import close, prepared

import survproc as sp

LUNG = prepared("lung").set_axis(np.arange(228) * 3 + 7)
SHUFFLED = LUNG.sample(frac=1, random_state=0)


def test_a_series_follows_its_labels_wherever_it_is_given():
    expected = sp.cox("Surv(time, status) ~ age", LUNG, weights="whole", cluster="id").to_frame()
    years = SHUFFLED["age"]  # noqa: F841
    columns = {"time": LUNG["time"], "status": SHUFFLED["status"], "age": SHUFFLED["age"]}
    for right, data in ("years", LUNG), ("I(SHUFFLED.age)", LUNG), ("age", columns):
        options = {"weights": SHUFFLED["whole"], "cluster": SHUFFLED["id"]}
        if data is columns:
            data = columns | options
            options = {name: name for name in options}
        close(sp.cox(f"Surv(time, status) ~ {right}", data, **options).to_frame(), expected)


def test_a_longer_series_serves_a_filtered_table():
    men = LUNG[LUNG["sex"] == 1]
    fit = sp.cox("Surv(time, status) ~ age", men, weights=LUNG["whole"])
    close(fit.params, sp.cox("Surv(time, status) ~ age", men, weights="whole").params)


def test_a_series_that_could_be_read_either_way_is_refused():
    plain = LUNG.reset_index(drop=True)
    for data in plain.sort_values("age"), plain.sample(frac=1, replace=True, random_state=0):
        with pytest.raises(sp.DataError, match="by label or by position"):
            sp.cox("Surv(time, status) ~ age", data, weights=plain["whole"])
    with pytest.raises(sp.DataError, match="row labels of weights= are not those of the data"):
        sp.cox("Surv(time, status) ~ age", LUNG, weights=LUNG["whole"].set_axis(LUNG.index + 1))


@pytest.mark.parametrize("model", [sp.cox, sp.aft, sp.aalen])
def test_given_follows_its_labels(model):
    fit = model("Surv(time, status) ~ age", LUNG)
    new = LUNG.head(4)
    lived = pd.Series([10, 100, 200, 300], new.index)
    expected = fit.predict_survival(new, [400], given=lived.to_numpy())
    close(fit.predict_survival(new, [400], given=lived[::-1]), expected)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame, pa.table])
def test_float32_keeps_the_value_as_it_was_written(container):
    data = container(
        {"t": np.float32([0.1, 0.3, 0.7, 1.1]), "dose": np.float32([0.1, 0.3, 0.1, 0.3])}
    )
    close(sp.kaplan_meier("Surv(t) ~ 1", data).at([0.1, 0.3])["estimate"], [0.75, 0.5])
    assert sp.kaplan_meier("Surv(t) ~ I(dose > 0.1)", data).to_frame()["events"].count() == 4
    assert "True" in str(sp.kaplan_meier("Surv(t) ~ I(dose == 0.3)", data))


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint64", "UInt16"])
def test_small_and_unsigned_integers_do_not_wrap(dtype):
    formula = "Surv(time, status) ~ I(age - 60) + I(age * age)"
    close(sp.cox(formula, LUNG.astype({"age": dtype})).params, sp.cox(formula, LUNG).params)


@pytest.mark.parametrize("container", [pl.DataFrame, pa.table])
def test_long_ids_stay_distinct_beside_a_null(container):
    ids = [2**60 + int(i) for i in LUNG["id"][:-1]] + [None]
    data = container(
        {**{name: LUNG[name].to_numpy() for name in ("time", "status", "age")}, "id": ids}
    )
    expected = sp.cox("Surv(time, status) ~ age", LUNG[:-1], cluster="id")
    close(sp.cox("Surv(time, status) ~ age", data, cluster="id").bse, expected.bse)


def test_declared_levels_order_curves_and_trends():
    data = LUNG.assign(dose=np.array(["low", "mid", "high"])[LUNG["third"]])
    declared = "Surv(time, status) ~ C(dose, levels=['low', 'mid', 'high'])"
    curves = sp.kaplan_meier(declared, data).at(100)["curve"]
    assert [name.rpartition("=")[2] for name in curves] == ["low", "mid", "high"]
    expected = sp.logrank("Surv(time, status) ~ third", data, trend=True)
    close(sp.logrank(declared, data, trend=True).statistic, expected.statistic)


@pytest.mark.parametrize(
    ("name", "spelling"),
    [
        ("dose_\N{MICRO SIGN}g", "{}"),
        ("class", "Q('{}')"),
        ("age-sex", "Q('{}')"),
        ("ﬁt", "log({})"),
    ],
)
def test_names_survive(name, spelling):
    fit = sp.cox(
        f"Surv(time, status) ~ {spelling.format(name)}", LUNG.assign(**{name: LUNG["age"]})
    )
    expected = sp.cox(f"Surv(time, status) ~ {spelling.format('age')}", LUNG)
    close(fit.params, expected.params)
    assert name in fit.params.index[0]


def test_a_hyphenated_name_is_not_read_as_a_subtraction():
    with pytest.raises(sp.DataError, match=r'Q\("age-sex"\)'):
        sp.cox("Surv(time, status) ~ age-sex", LUNG.assign(**{"age-sex": 1.0}))


@pytest.mark.parametrize("twin", ["CAFÉ", "Café ", "Café.", "Cafe\N{COMBINING ACUTE ACCENT}"])
@pytest.mark.parametrize("right", ["place", "age + strata(place)", "I(place == 'Café')"])
def test_labels_that_differ_only_in_spelling_are_warned_of(twin, right):
    data = LUNG.assign(place=np.array(["Café", twin, "Home"])[LUNG["third"]])
    with pytest.warns(sp.ConvergenceWarning, match="place has labels that differ only in spelling"):
        sp.cox(f"Surv(time, status) ~ {right}", data)


def test_amounts_with_a_unit_are_not_made_dummies():
    data = LUNG.assign(weight=[f"{age} kg" for age in LUNG["age"]])
    with pytest.raises(sp.DataError, match=r"weight.*kg"):
        sp.cox("Surv(time, status) ~ weight", data)


@pytest.mark.parametrize("model", [sp.cox, sp.aalen])
def test_follow_up_time_on_the_right_is_warned_of(model):
    with pytest.warns(sp.ConvergenceWarning) as caught:
        model("Surv(time, status) ~ sex + sex:np.log(time)", LUNG)
    assert "time at which follow-up ends" in str(caught[0].message)


def test_rows_split_for_an_effect_that_changes_raise_no_alarm():
    deaths = np.unique(LUNG["time"][LUNG["status"] == 1])
    columns = LUNG[["time", "status", "sex", "third"]]
    rows = sp.split_episodes(columns, deaths, stop="time", event="status")
    assert sp.cox("Surv(start, time, status) ~ sex + sex:np.log(time)", rows).converged

    rows = sp.split_episodes(columns, [200], stop="time", event="status")
    by_period = sp.cox("Surv(start, time, status) ~ C(third):C(episode)", rows)
    early = sp.cox("Surv(start, time, status) ~ C(third)", rows[rows["start"] == 0])
    late = sp.cox("Surv(start, time, status) ~ C(third)", rows[rows["start"] > 0])
    close(sorted(by_period.params), sorted([*early.params, *late.params]), rtol=1e-6)


def test_a_factor_by_stratum_has_a_contrast_in_each():
    fit = sp.cox("Surv(time, status) ~ C(third):C(sex) + strata(sex)", LUNG)
    apart = [
        sp.cox("Surv(time, status) ~ C(third)", rows).params for _, rows in LUNG.groupby("sex")
    ]
    close(sorted(fit.params), sorted(np.concatenate(apart)), rtol=1e-6)


def test_frequency_weights_count_lives_and_events():
    fit = sp.cox("Surv(time, status) ~ age", LUNG, weights="whole")
    repeated = LUNG.loc[LUNG.index.repeat(LUNG["whole"])]
    assert f"n = {len(repeated)} in 228 rows, events = {repeated['status'].sum()}" in str(fit)


def test_formulas_are_refused_past_the_limit_and_not_before():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(40, 1001))).add_prefix("x").assign(t=np.arange(1, 41))
    names = list(data.columns[:-1])
    with pytest.raises(sp.DataError, match=r"expands to.*1,000 columns"):
        sp.cox(f"Surv(t) ~ ({' + '.join(names[:30])})**5", data)
    with pytest.raises(sp.DataError, match="1,000"):
        sp.cox(f"Surv(t) ~ {' + '.join(names)}", data)
    with pytest.warns(sp.ConvergenceWarning):
        assert len(sp.aft(f"Surv(t) ~ {' + '.join(names[:999])}", data[:3]).params) == 1001


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame, dict])
def test_a_sorted_series_is_refused_beside_rows_that_were_numbered_anew(container):
    by_age = LUNG.reset_index(drop=True).sort_values("age")
    data = container({name: by_age[name].to_numpy() for name in ("time", "status", "age")})
    for right, weights in ("age", by_age["whole"]), ("by_age.sex", None):
        with pytest.raises(sp.DataError, match="by label or by position"):
            sp.cox(f"Surv(time, status) ~ {right}", data, weights=weights)


def test_a_comparison_that_nearly_matches_new_data_is_warned_of():
    fit = sp.cox(
        "Surv(time, status) ~ I(who == 'M')", LUNG.assign(who=LUNG["sex"].map({1: "M", 2: "F"}))
    )
    with pytest.warns(sp.ConvergenceWarning, match="'m' and 'M'"):
        fit.predict({"who": ["m"]})


def test_an_earlier_event_is_history_and_no_outcome():
    formula = "Surv(start, stop, event) ~ event.groupby(id).shift(fill_value=0)"
    with pytest.warns(sp.ConvergenceWarning, match="depends on other rows") as caught:
        sp.cox(formula, sp.datasets.load("bladder"))
    assert len(caught) == 1


@pytest.mark.parametrize("term", ['I(who == "M")', 'I(who != "F")', 'who.isin(["M"])'])
def test_a_comparison_warns_of_a_label_that_the_fit_never_met(term, tmp_path):
    lung = sp.datasets.load("lung")
    fit = sp.cox(f"Surv(time, status) ~ {term}", lung.assign(who=lung.sex.map({1: "M", 2: "F"})))
    fit.save(tmp_path / "fit.survproc", rows=False)
    for each in fit, sp.load(tmp_path / "fit.survproc"):
        assert each.predict({"who": ["M", "F"]}).tolist() == [fit.params.iloc[0], 0]
        with pytest.warns(sp.ConvergenceWarning, match="who has 'Male', which the fitted data did"):
            each.predict({"who": ["Male", "F"]})


@pytest.mark.parametrize("event", ["state == 1", "1 != state", "state.isin([1, 2])"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_labels_are_never_compared_with_their_codes(event, dtype):
    data = pd.DataFrame({"time": [1, 2, 3], "state": ["Dead", "Alive", "Dead"]}).astype(
        {"state": dtype}
    )
    with pytest.raises(sp.DataError, match="state holds the labels 'Dead', 'Alive'"):
        sp.kaplan_meier(f"Surv(time, {event})", data)
    assert sp.kaplan_meier('Surv(time, state == "Dead")', data).at(3)["estimate"].item() == 0
