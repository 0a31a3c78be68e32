"""What `diagnose` finds, and how it says so."""

import numpy as np
from scipy import stats
from support import (
    prepared,
)

import survproc as sp
from survproc import diagnostics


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


def drifting(early, late):
    """Hazards whose coefficients of two correlated covariates change at time 0.5."""
    rng = np.random.default_rng(0)
    x = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 4000)
    first, then, life = np.exp(x @ early), np.exp(x @ late), rng.exponential(size=4000)
    life = np.where(life < first / 2, life / first, 0.5 + (life - first / 2) / then)
    data = {"t": np.minimum(life, 3), "e": life < 3, "x": x[:, 0], "z": x[:, 1]}
    return " ".join(sp.diagnose(sp.cox("Surv(t, e) ~ x + z", data), draws=300).findings)


def test_findings_give_each_effect_its_own_direction():
    findings = drifting([1.5, 0.4], [0, 0.7])
    assert "x fades with time" in findings
    assert "z grows with time" in findings
    assert "Either finding on x can cause the other" in findings
    assert "x changes sign with time" in drifting([-0.5, 0], [1.2, 0])


def test_findings_give_only_advice_that_can_be_followed():
    veteran = prepared("veteran")
    (first, *_) = sp.diagnose(sp.cox("Surv(time, status) ~ karno:age", veteran)).findings
    assert "split_episodes" in first
    (first, *_) = sp.diagnose(
        sp.rank_aft("Surv(time, death) ~ age + bili", prepared("pbc"))
    ).findings
    assert "log(bili)" in first


def test_a_diagnosis_with_too_few_draws_to_find_anything_does_not_reassure():
    fit = sp.aft("Surv(time, death) ~ age + bili", sp.datasets.load("pbc"))
    assert any("bili" in finding for finding in sp.diagnose(fit).findings)
    starved = sp.diagnose(fit, draws=50)
    assert starved.table["pvalue"].min() == 1 / 51
    assert ["raise draws=" in finding for finding in starved.findings] == [True]
    assert " ".join(str(starved).split()).count("raise draws=") == 1
