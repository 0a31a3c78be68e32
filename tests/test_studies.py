"""A few seeded samples of the simulation studies in benchmarks/: enough to catch a gross fault."""

import numpy as np
import pytest
from scipy import stats
from simulation import one
from studies import STUDIES, Coverage, Rejections
from support import close

import survproc as sp

# Studies of the same code under another name, or too slow to be worth it here, run just once.
ONCE = ("Bayesian", "GLS", "n = 2000", "n = 3000", "n = 30", ", M, ", "Power", "against")


@pytest.mark.parametrize("name", STUDIES)
def test_study(name):
    study = STUDIES[name]
    count = 1 if any(word in name for word in ONCE) else 150 if name.startswith("Plan") else 5
    outcomes = [one(name, None, sample) for sample in range(count)]
    values = [value for outcome in outcomes for value in outcome.values()]
    if isinstance(study.table, Coverage):
        # Lines of one sample can fail together, so each is judged on its own.
        assert min(study.table.rates(outcomes).values()) * count >= stats.binom.ppf(
            1e-3, count, 0.95
        )
        assert not any(abs(error) > 6 for error, _ in values if not name.startswith("Plan"))
    elif isinstance(study.table, Rejections):
        assert all(0 < pvalue <= 1 for pvalue in values)
        if study.table.nominal:
            assert max(study.table.rates(outcomes).values()) * count <= stats.binom.isf(
                1e-3, count, 0.05
            )
        elif "V-shaped" in name:
            assert study.table.rates(outcomes)["Functional form"] >= 0.8


@pytest.mark.parametrize(
    "name",
    [
        "Cox, delayed entry",
        "Aalen, heavy ties",
        "Weibull AFT, right-censored",
        "Rank AFT, right-censored",
    ],
)
def test_pvalues_of_a_right_model_are_uniform(name):
    lines = ["Residual process", "Functional form"]
    pvalues = np.array([list(one(name, lines, sample).values()) for sample in range(150)])
    assert (stats.kstest(pvalues, "uniform").pvalue > 0.005).all()


def test_weighted_least_squares_has_the_smaller_variance():
    name = "Weighted against ordinary least squares"
    outcomes = [one(name, None, sample) for sample in range(100)]
    assert max(STUDIES[name].table.rates(outcomes).values()) < 0.9


@pytest.mark.parametrize(
    ("end", "means", "variances"),
    [(1, [0.703, 0.542], [0.0059, 0.0117]), (2, [1.326, 0.5], [0.0242, 0.009])],
)
@pytest.mark.filterwarnings("ignore:shape is")
def test_weibull_estimates_under_type_i_censoring_given_21_failures_of_30(end, means, variances):
    law, rng = stats.weibull_min(0.5), np.random.default_rng(0)
    estimates = [
        sp.reliability.fit_life(
            "Surv(t, d)", {"t": [*times, *[end] * 9], "d": np.arange(30) < 21}
        ).params
        for times in law.ppf(law.cdf(end) * rng.random((400, 21)))
    ]
    assert (
        np.abs(np.mean(estimates, axis=0) - means) < 3 * np.sqrt(np.divide(variances, 400))
    ).all()
    close(np.var(estimates, axis=0), variances, rtol=0.25)
