import numpy as np
import pytest
from scipy import signal, stats
from support import SPRINGS, close, moving_rows, prepared, springs

import survproc as sp
from survproc.engine.chains import effective_size, r_hat


def test_springs_posterior_equals_quadrature():
    fit = sp.bayes_aft(SPRINGS, springs, dist="lognormal", draws=1500, progress=False)
    x, y = (1 / springs["load"] - 0.1).to_numpy(), np.log(springs["cycles"].to_numpy())
    level, slope, log_scale = np.ix_(
        np.linspace(4, 11, 70), np.linspace(-150, 600, 90), np.linspace(-1, 1.8, 50)
    )
    z = (y - level[..., None] - slope[..., None] * (x - x.mean())) / np.exp(log_scale[..., None])
    density = np.exp(
        np.where(
            springs["failed"], stats.norm.logpdf(z) - log_scale[..., None], stats.norm.logsf(z)
        ).sum(axis=-1)
    )
    mean = (density * slope).sum() / density.sum()
    sd = np.sqrt((density * (slope - mean) ** 2).sum() / density.sum())
    close([mean, sd], [178.6, 42.9], atol=0.15)
    error = sd / np.sqrt(fit.ess.iloc[1])
    close([fit.params.iloc[1], fit.bse.iloc[1]], [mean, sd], atol=4 * error)
    assert fit.converged
    assert error < 0.6


@pytest.mark.parametrize("dist", ["exponential", "piecewise"])
def test_a_constant_hazard_has_a_gamma_posterior(dist):
    data = {"t": [1, 2, 4, 7, 9], "d": [1, 1, 1, 0, 1]}
    fit, rate = (
        sp.bayes_aft("Surv(t, d)", data, dist=dist, pieces=1, progress=False),
        stats.gamma(4, scale=1 / 23),
    )
    expected = rate.ppf([0.5, 0.025, 0.975])
    close(
        fit.predict_hazard({"any": [0]}, 3, intervals=True)[["estimate", "lower", "upper"]],
        expected,
        rtol=0.15,
    )
    curves = fit.predict_curves({"any": [0]})
    close(-np.log(curves.at(2)[["estimate", "upper", "lower"]]) / 2, expected, rtol=0.15)
    close(
        curves.restricted_mean(3)["estimate"],
        rate.expect(lambda r: -np.expm1(-3 * r) / r),
        rtol=0.02,
    )
    for life in fit.predict_mean({"any": [0]}), fit.predict_remaining_life({"any": [0]}, 5):
        close(life, 1 / expected[0], rtol=0.06)
    close(fit.predict_quantile({"any": [0]}), np.log(2) / expected[0], rtol=0.06)


@pytest.mark.parametrize("dist", ["weibull", "gamma", "piecewise"])
def test_on_the_accelerated_clock_the_posterior_is_near_the_likelihood(dist):
    data, formula = moving_rows(), "Surv(start, stop, event) ~ x"
    fit = sp.bayes_aft(formula, data, id="id", dist=dist, progress=False)
    plain = sp.aft(formula, data, id="id", dist=dist.replace("piecewise", "weibull"))
    close(fit.params["x"], plain.params["x"], atol=plain.bse["x"])
    close(fit.bse["x"], plain.bse["x"], rtol=0.3)
    close(
        fit.predict_survival({"x": [0.5]}, [1, 2]),
        plain.predict_survival({"x": [0.5]}, [1, 2]),
        atol=0.04,
    )
    assert "rhat" in str(fit)


def test_a_normal_prior_shrinks_as_theory_says_and_a_bounded_one_is_obeyed():
    lung, formula = prepared("lung"), "Surv(time, status) ~ sex"
    plain = sp.aft(formula, lung).to_frame().loc["sex"]
    fit = sp.bayes_aft(formula, lung, priors={"sex": stats.norm(0, plain["se"])}, progress=False)
    close(
        [fit.params["sex"], fit.bse["sex"]],
        [plain["estimate"] / 2, plain["se"] / np.sqrt(2)],
        rtol=0.07,
    )
    bounded = sp.bayes_aft(formula, lung, priors={"sex": stats.uniform(-1, 1)}, progress=False)
    assert -1 < bounded.posterior["sex"].min() < bounded.posterior["sex"].max() < 0


def test_an_improper_posterior_is_refused_and_poor_mixing_is_reported():
    formula, name = "Surv(cycles, failed) ~ I(load < 18)", "I(load < 18)[T.True]"
    with pytest.raises(sp.DataError, match="priors="):
        sp.bayes_aft(formula, springs)
    assert sp.bayes_aft(formula, springs, priors={name: stats.norm(0, 2)}, progress=False).converged
    with pytest.warns(sp.ConvergenceWarning, match="R-hat"):
        fits = [sp.bayes_aft(SPRINGS, springs, draws=10, warmup=10, rng=5) for _ in range(2)]
    assert not fits[0].converged
    close(fits[0].params, fits[1].params, rtol=0, atol=0)


def test_chain_diagnostics_on_an_autoregression():
    chains = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(8, 5000)))
    close(effective_size(chains), 40_000 * 0.4 / 1.6, rtol=0.1)
    assert r_hat(chains) < 1.005
    assert r_hat(chains + np.arange(8)[:, None] / 3) > 1.1
    assert r_hat(chains * np.arange(1, 9)[:, None]) > 1.1


def test_each_parameter_that_runs_away_needs_its_own_prior():
    data = {"t": np.arange(1.0, 31), "g": list("abc") * 10, "e": [1, 0, 0] * 10}
    priors = {"g[T.b]": stats.norm(0, 2)}
    with pytest.raises(sp.DataError, match=r"rising in g\[T.c\],"):
        sp.bayes_aft("Surv(t, e) ~ g", data, priors=priors)
    priors["g[T.c]"] = stats.norm(0, 2)
    assert (
        sp.bayes_aft("Surv(t, e) ~ g", data, priors=priors, progress=False).params.abs().max() < 5
    )


@pytest.mark.filterwarnings("ignore:.*have not mixed")
def test_a_piecewise_fit_asks_for_no_prior_on_a_parameter_that_it_lacks():
    fit = sp.bayes_aft(
        "Surv(t, e) ~ 1", {"t": [5.0, 3, 4], "e": [1, 0, 0]}, dist="piecewise", progress=False
    )
    # One event in 12 units of time, under a flat prior for the log of the rate.
    close(np.exp(fit.posterior["log_hazard[0]"]).mean(), 1 / 12, rtol=0.1)


@pytest.mark.parametrize(
    "priors", [{"x": stats.norm(0, 0)}, {"x": stats.norm(0, -1)}, {"x": stats.gamma}, [1]]
)
def test_unusable_priors_are_named(priors):
    with pytest.raises(sp.DataError, match=r"stats\.norm\(0, 1\)"):
        sp.bayes_aft("Surv(t) ~ x", {"t": [1, 2, 3, 5], "x": [0, 1, 0, 1]}, priors=priors)
