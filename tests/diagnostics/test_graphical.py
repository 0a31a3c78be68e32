"""The numbers behind the pictures of fit."""

import numpy as np
import pytest
from support import (
    close,
    prepared,
)

import survproc as sp
from survproc import diagnostics

ROWS = "Surv(start, stop, event) ~ "
lung = prepared("lung")


@pytest.mark.parametrize("model", [sp.cox, sp.aalen, sp.aft, sp.rank_aft])
@pytest.mark.parametrize(
    ("name", "right"), [("bladder", "rx + number"), ("heart", "age + transplant")]
)
def test_compensators_of_subjects_end_at_their_residuals(model, name, right):
    fit = model(ROWS + right, sp.datasets.load(name), id="id")
    residuals = fit.residuals(collapse=True)
    ends = diagnostics.compensator(fit, residuals.index).to_frame().groupby("curve").last()
    close(ends["residual"], residuals, atol=1e-9)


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


def test_lowess_at_a_value_that_most_rows_share_is_their_mean():
    pbc = prepared("pbc")
    for data in pbc, pbc[::-1]:
        chart = diagnostics.martingale_residuals(sp.cox("Surv(time, death) ~ age", data), "edema")
        common = chart.to_frame().query("value == 0")
        close(common["smooth"].iloc[0], common["residual"].mean())


def test_events_at_a_negative_intensity_are_named_and_not_drawn():
    fit = sp.aalen("Surv(time, status) ~ karno", prepared("veteran"))
    chart = diagnostics.deviance_residuals(fit)
    assert np.isinf(chart.to_frame()["residual"].iloc[0])
    assert "not positive" in str(chart)
    assert chart.plot().get_ylim()[1] < 5


def test_quartiles_that_agree_to_four_digits_keep_their_own_names():
    fit = sp.cox("Surv(time, status) ~ sex", lung)
    assert diagnostics.arjas(fit, "2020 + age / 100").to_frame()["curve"].nunique() == 4


def test_hazard_plots_default_to_the_curves_of_the_fit():
    curves = sp.nelson_aalen("Surv(time, status) ~ sex", lung)
    assert (
        diagnostics.parallel_hazards(curves).to_frame()["curve"].unique().tolist() == curves.labels
    )


def test_a_term_names_all_its_panels():
    fit = sp.cox("Surv(time, status) ~ karno + celltype", prepared("veteran"))
    titles = [
        ax.get_title("left") for ax in diagnostics.proportional_hazards(fit).plot("celltype").axes
    ]
    assert len(titles) == 3
    assert all("whole term" in title for title in titles)
