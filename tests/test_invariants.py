"""What must never change a conclusion: row order, splitting, units, and weights for copies."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, random_rows

import survproc as sp

ROWS = "Surv(start, stop, event) ~ "
TIMES = np.array([2.0, 5.0, 9.0])


def curve_numbers(curves, time):
    return curves.at(TIMES * time)[["estimate", "se"]].to_numpy().ravel()


def cox_numbers(ties):
    def numbers(data, time=1.0, unit=1.0, **options):
        fit = sp.cox(ROWS + "x + g + strata(s)", data, ties=ties, **options)
        new = {"x": [0.3 * unit], "g": "b", "s": 1}
        coefficients = (
            fit.to_frame()[["estimate", "se"]].mul([unit, 1, 1], axis=0).to_numpy().ravel()
        )
        curve = curve_numbers(fit.predict_curves(new), time)
        return [*coefficients, fit.llf, fit.concordance, fit.concordance_se, *curve]

    return numbers


def nonparametric_numbers(data, time=1.0, unit=1.0, **options):
    km = sp.kaplan_meier(ROWS + "s", data, **options)
    return [
        *curve_numbers(km, time),
        *curve_numbers(sp.nelson_aalen(ROWS + "s", data, **options), time),
        *curve_numbers(sp.kaplan_meier(ROWS + "s", data, reverse=True, **options), time),
        *km.quantile(0.4)["estimate"] / time,
        *km.restricted_mean(8 * time)["se"] / time,
        sp.logrank(ROWS + "g + strata(s)", data, weighting="tarone-ware", **options).statistic,
    ]


def regression_numbers(model, right="x + g + strata(s)", **settings):
    def numbers(data, time=1.0, unit=1.0, **options):
        fit = model(ROWS + right, data, **settings, **options)
        curves = fit.predict_curves({"x": [0.3 * unit], "g": "b", "s": 1})
        return [*fit.tvalues.filter(regex="^[xg]"), *curve_numbers(curves, time)]

    return numbers


def check_numbers(data, time=1.0, unit=1.0, **options):
    fit = sp.cox(ROWS + "x + strata(s)", data, ties="breslow", **options)
    tests = (
        sp.diagnostics.residual_process(fit, "g", draws=50),
        sp.diagnostics.functional_form(fit, "x", draws=50),
    )
    return [
        value for test in tests for value in test.table[["statistic", "pvalue"]].to_numpy().ravel()
    ]


ANALYSES = {
    "aalen": regression_numbers(sp.aalen, constant="g"),
    "aalen wls": regression_numbers(sp.aalen, "x", method="wls"),
    "aft": regression_numbers(sp.aft),
    "rank aft": regression_numbers(sp.rank_aft, "x"),
    "checks": check_numbers,
    "nonparametric": nonparametric_numbers,
    "breslow": cox_numbers("breslow"),
    "efron": cox_numbers("efron"),
}
analyses = pytest.mark.parametrize("analysis", ANALYSES)
datasets = st.builds(random_rows, st.integers(0, 10**6), st.just(90), tied=st.booleans())
options = st.sampled_from(
    [{"id": "id"}, {"id": "id", "weights": "w"}, {"id": "id", "cluster": "family"}]
)
few = settings(max_examples=5)


@analyses
@few
@given(datasets, options)
def test_row_order(analysis, data, options):
    numbers = ANALYSES[analysis]
    close(
        numbers(data.sample(frac=1, random_state=0), **options), numbers(data, **options), atol=1e-9
    )


@analyses
@few
@given(
    datasets,
    options,
    st.lists(st.integers(1, 24).map(lambda half: half / 2), min_size=1, max_size=4),
)
def test_splitting_episodes(analysis, data, options, cuts):
    pieces = sp.split_episodes(data, cuts, start="start", stop="stop", event="event")
    close(ANALYSES[analysis](pieces, **options), ANALYSES[analysis](data, **options), atol=1e-9)


@analyses
@few
@given(
    datasets, options, st.sampled_from([1e-9, 1 / 365.25, 1e9]), st.sampled_from([1e-9, 7.0, 1e6])
)
def test_units_of_time_and_covariates(analysis, data, options, time, unit):
    scaled = data.assign(start=data["start"] * time, stop=data["stop"] * time, x=data["x"] * unit)
    numbers = ANALYSES[analysis]
    close(numbers(scaled, time, unit, **options), numbers(data, **options), atol=1e-9)


@pytest.mark.parametrize("analysis", [name for name in ANALYSES if name != "efron"])
@few
@given(datasets, st.sampled_from([{}, {"cluster": "family"}]))
def test_whole_weights_equal_repeated_rows(analysis, data, options):
    repeated, numbers = data.loc[data.index.repeat(data["w"])], ANALYSES[analysis]
    close(numbers(data, weights="w", **options), numbers(repeated, **options), atol=1e-9)
