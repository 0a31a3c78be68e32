import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from support import (
    SPRINGS,
    close,
    fingerprint,
    interval_data,
    literal,
    moving_rows,
    numerical_gradient,
    prepared,
    r_cases,
    random_rows,
    springs,
    upper_triangle,
)

import survproc as sp
from survproc.models.aft.families import FAMILIES
from survproc.models.aft.laws import GeneralisedGamma, Normal


def compare(fit, r):
    assert fit.converged
    close(fit.params, r["params"], rtol=1e-6)
    close(upper_triangle(fit.cov_params()), r["cov"], rtol=1e-6)
    close(fit.llf, r["loglik"])


@r_cases("aft", "right")
def test_right_censored_against_survreg(r):
    case, data = r["case"], prepared(r["case"]["data"])
    options = {"weights": {"weights": "whole"}, "cluster": {"cluster": "id"}}.get(case["extra"], {})
    fit = sp.aft(r["formula"], data, dist=case["dist"], **options)
    compare(fit, r)
    if "quantiles" in r:
        table = fit.predict_quantile(data.head(2), [0.1, 0.5], intervals=True)
        close(table[["estimate", "se"]].T, r["quantiles"], rtol=1e-6)
        close(fingerprint(fit.residuals("dfbeta")), r["dfbeta"], rtol=1e-6)


@r_cases("aft", "interval")
def test_interval_censored_against_survreg(r):
    compare(
        sp.aft(r["formula"], interval_data(r["case"]["data"]), dist=r["case"]["dist"], weights="w"),
        r,
    )


@pytest.mark.parametrize(
    ("dist", "slope", "se"),
    [
        ("lognormal", 171.477, 35.047),
        ("weibull", 209.883, 47.521),
        ("log-logistic", 163.589, 35.737),
    ],
)
def test_springs(dist, slope, se):
    assert sp.aft(SPRINGS, springs, dist=dist).to_frame().iloc[1, :2].round(3).tolist() == [
        slope,
        se,
    ]


# SciPy has no law for the exponential of a t variable. test_options.py holds that one to R.
IN_SCIPY = [dist for dist in FAMILIES if dist != "logt"]


def scipy_law(dist, eta, rest):
    """The distribution of lives, written with scipy.stats alone."""
    sigma, scale = np.exp(rest[0]) if len(rest) else 1, np.exp(eta)
    if dist == "t":
        return stats.t(4, eta, sigma)
    if dist == "gengamma":
        q = rest[1]
        return stats.gengamma(q**-2, q / sigma, scale=scale * (q * q) ** (sigma / q))
    return {
        "exponential": lambda: stats.expon(scale=scale),
        "weibull": lambda: stats.weibull_min(1 / sigma, scale=scale),
        "lognormal": lambda: stats.lognorm(sigma, scale=scale),
        "loglogistic": lambda: stats.fisk(1 / sigma, scale=scale),
        "gamma": lambda: stats.gamma(sigma, scale=scale / sigma),
        "normal": lambda: stats.norm(eta, sigma),
        "logistic": lambda: stats.logistic(eta, sigma),
        "extreme": lambda: stats.gumbel_l(eta, sigma),
    }[dist]()


def check_maximum(fit, by_row, weights=1.0):
    """The fit's likelihood, zero score, information and row scores, against numerical ones."""
    params = fit.params.to_numpy()

    def score(at):
        return numerical_gradient(lambda p: np.sum(weights * by_row(p)), at, 1e-4)

    assert fit.converged
    close(fit.llf, np.sum(weights * by_row(params)))
    close(score(params) * fit.bse, 0 * params, atol=1e-5)
    close(
        np.linalg.inv(-numerical_gradient(score, params, 1e-3)),
        fit.cov_params(robust=False),
        rtol=1e-4,
        atol=1e-7,
    )
    close(fit.residuals("score"), numerical_gradient(by_row, params).T, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("dist", IN_SCIPY)
def test_every_kind_of_censoring_with_truncation_against_a_literal_likelihood(dist):
    data = random_rows(1, 200, tied=False)
    kind = np.arange(200) % 4
    lower = np.select(
        [kind == 1, kind == 2], [np.nan, (data["start"] + data["stop"]) / 2], data["stop"]
    )
    upper = np.select([kind == 0, kind == 3], [data["stop"], np.inf], data["stop"] + 1)
    formula = "Interval(start, lower, upper) ~ x + offset(z / 5)"
    fit = sp.aft(formula, data.assign(lower=lower, upper=upper), dist=dist, weights="w")

    def by_row(params):
        law = scipy_law(
            dist, (params[0] + params[1] * data["x"] + data["z"] / 5).to_numpy(), params[2:]
        )
        entry = np.where(data["start"] > 0, data["start"], -np.inf)
        begin = np.where(kind == 1, entry if FAMILIES[dist].log_time else data["start"], lower)
        chance = np.where(kind == 0, law.pdf(data["stop"]), law.sf(begin) - law.sf(upper))
        return np.log(chance / law.sf(entry))

    check_maximum(fit, by_row, data["w"].to_numpy())
    if dist in ("weibull", "exponential"):
        close(data["w"] @ fit.residuals(), 0, atol=1e-7)


@pytest.mark.parametrize("dist", ["weibull", "loglogistic", "gamma", "gengamma"])
@pytest.mark.parametrize("recurrent", [False, True])
def test_accelerated_clock_against_a_literal_likelihood(dist, recurrent):
    data = moving_rows(recurrent)
    fit = sp.aft(
        "Surv(start, stop, event) ~ x + z", data.iloc[::-1], dist=dist, id="id", robust=False
    )

    def by_row(params):
        eta, law = (
            params[0] + params[1] * data["x"] + params[2] * data["z"],
            scipy_law(dist, 0, params[3:]),
        )
        start, stop = literal.ages(data, eta)
        rows = np.where(data["event"], law.logpdf(stop) - eta, law.logsf(stop)) - law.logsf(start)
        return rows[::-1]

    check_maximum(fit, by_row)


def test_scale_formula_against_a_literal_likelihood():
    data = random_rows(3, 150, tied=False)
    data.loc[5, "z"] = np.nan
    fit, data = sp.aft("Surv(stop, event) ~ x", data, scale="~ z"), data.drop(5)
    assert fit.params.index.tolist() == ["Intercept", "x", "log_scale[Intercept]", "log_scale[z]"]

    def law(params):
        return scipy_law(
            "weibull", params[0] + params[1] * data["x"], [params[2] + params[3] * data["z"]]
        )

    check_maximum(
        fit,
        lambda p: np.where(data["event"], law(p).logpdf(data["stop"]), law(p).logsf(data["stop"])),
    )
    close(fit.predict_quantile(data, 0.3), law(fit.params.to_numpy()).ppf(0.3))
    assert fit.lr_test(sp.aft("Surv(stop, event) ~ x", data, dist="exponential")).df == 2
    assert fit.predict_mean({"x": [1], "z": [None]}).isna().all()


@pytest.mark.parametrize("dist", IN_SCIPY)
def test_predictions_and_their_errors_against_scipy(dist):
    data = random_rows(4, 150, tied=False)
    fit, new = sp.aft("Surv(stop, event) ~ x", data, dist=dist), {"x": [0.7]}

    def literal(params):
        law = scipy_law(dist, params[0] + 0.7 * params[1], params[2:])
        beyond = (
            law.mean() - 4 + integrate.tanhsinh(law.cdf, law.ppf(1e-15), 4).integral
        ) / law.sf(4)
        area = integrate.quad(law.sf, 0, 5, epsabs=1e-13)[0]
        quantile, later = law.isf(0.8 * law.sf(4)), law.sf(6) / law.sf(4)
        return np.array([law.pdf(3) / law.sf(3), quantile, law.mean(), beyond, later, area])

    found = pd.concat(
        [
            fit.predict_hazard(new, 3, intervals=True),
            fit.predict_quantile(new, 0.2, given=4, intervals=True),
            fit.predict_mean(new, intervals=True),
            fit.predict_remaining_life(new, 4, intervals=True),
            fit.predict_curves(new, given=4).at(6),
            fit.predict_curves(new).restricted_mean(5),
        ]
    )
    params = fit.params.to_numpy()
    slopes = numerical_gradient(literal, params, 1e-4)
    close(found["estimate"], literal(params), rtol=1e-7)
    close(found["se"], np.sqrt(np.diag(slopes.T @ fit.cov_params().to_numpy() @ slopes)), rtol=1e-4)
    assert (found["lower"] < found["estimate"]).all()
    assert (found["estimate"] < found["upper"]).all()
    close(fit.predict_survival(new, [2, 6], given=4), [1, literal(params)[4]])
    close(fit.predict_curves(new).quantile(0.6)["estimate"], fit.predict_quantile(new, 0.6))


def test_prediction_along_a_path():
    fit = sp.aft("Surv(start, stop, event) ~ x", moving_rows(), dist="lognormal", id="id")

    def literal(p):
        return scipy_law("lognormal", p[0], p[2:]).sf(
            [0.5 * np.exp(p[1]), np.exp(p[1]) + np.exp(-2 * p[1])]
        )

    path = {"id": [1, 1], "start": [0, 1], "stop": [1, np.inf], "x": [-1, 2]}
    points, slopes = (
        fit.predict_curves(path, id="id").at([0.5, 2]),
        numerical_gradient(literal, fit.params.to_numpy()),
    )
    close(points["estimate"], literal(fit.params.to_numpy()))
    close(points["se"] ** 2, np.diag(slopes.T @ fit.cov_params().to_numpy() @ slopes), rtol=1e-6)


def test_ratios_and_acceleration():
    data = pd.DataFrame({"celsius": np.repeat([150, 190, 220], 40), "volts": np.tile([10, 20], 60)})
    data = sp.simulate.aft(data, {"arrhenius(celsius)": 0.6, "inverse_power(volts)": 2}, rng=0)
    fit = sp.aft("Surv(time, event) ~ arrhenius(celsius) + inverse_power(volts)", data)
    _, energy, power, log_scale = fit.params
    factor = fit.acceleration_factor({"celsius": [150], "volts": 20}, {"celsius": 50, "volts": 5})
    close(
        factor["estimate"], np.exp(energy / 8.617333262e-5 * (1 / 323.15 - 1 / 423.15)) * 4**power
    )
    close(fit.time_ratios()["estimate"], np.exp([energy, power]))
    slope = np.array([0, 0, -1, power]) / np.exp(log_scale)
    margin = stats.norm.ppf(0.975) * np.sqrt(slope @ fit.cov_params() @ slope)
    close(
        np.log(fit.hazard_ratios().iloc[1, :3]),
        -power / np.exp(log_scale) + np.array([0, -margin, margin]),
    )
    with pytest.raises(sp.DataError, match="proportional only"):
        sp.aft(SPRINGS, springs, dist="lognormal").hazard_ratios()


def test_comparison_ranks_by_aic():
    table = sp.compare_distributions(SPRINGS, springs)
    close(table.loc["lognormal", "aic"], sp.aft(SPRINGS, springs, dist="lognormal").aic)
    assert table.query("converged")["aic"].is_monotonic_increasing
    assert table.loc["gengamma", "llf"] >= table["llf"].max()


@pytest.mark.parametrize("q", [-2, -0.3, -0.0041, -0.0039, 0, 1e-7, 0.0039, 0.0041, 1, 3])
def test_generalised_gamma_tails_are_the_integral_of_its_density(q):
    law = GeneralisedGamma(q)
    for z in -40.0, -3.0, 0.1, 2.0, 40.0:
        if q * z < 12:
            with np.errstate(all="ignore"):
                here, slope, _ = law.density_terms(np.array(z))
                step = np.sign(z) / max(abs(slope), 1)
                rest = integrate.quad(
                    lambda v, z=z, s=step, h=here: np.exp(law.logpdf(np.array(z + s * v)) - h),
                    0,
                    200,
                )
                close(
                    (law.logsf if z > 0 else law.logcdf)(np.array([z])),
                    here + np.log(abs(step) * rest[0]),
                    rtol=1e-7,
                )


@pytest.mark.parametrize("dist", IN_SCIPY)
def test_five_failures_among_a_hundred_survivors(dist):
    data = {"t": [1, 2, 3, 4, 5, 6], "d": [1] * 5 + [0], "n": [1] * 5 + [100]}
    if dist == "gengamma":
        with pytest.warns(sp.ConvergenceWarning, match=r"shape.*fewer parameters"):
            assert not sp.aft("Surv(t, d)", data, weights="n", dist=dist).converged
        return
    fit = sp.aft("Surv(t, d)", data, weights="n", dist=dist)

    def by_row(params):
        law = scipy_law(dist, params[0], params[1:])
        return np.where(data["d"], law.logpdf(data["t"]), law.logsf(data["t"]))

    check_maximum(fit, by_row, np.array(data["n"]))


@pytest.mark.parametrize("dist", ["weibull", "lognormal", "loglogistic", "gamma"])
def test_intervals_that_span_six_orders_of_magnitude(dist):
    lower, upper = 10.0 ** np.arange(-1, 5), 10.0 ** np.arange(0, 6)
    fit = sp.aft("Interval(a, b)", {"a": lower, "b": upper}, dist=dist)
    check_maximum(
        fit, lambda p: np.log(np.subtract(*scipy_law(dist, p[0], p[1:]).cdf([upper, lower])))
    )


@pytest.mark.parametrize("shape", [0.2, 50])
@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_extreme_shapes(shape, unit):
    draws = np.random.default_rng(0).random(300)
    lives = unit * (-np.log(draws)) ** (1 / shape)
    k = np.exp(-sp.aft("Surv(t)", {"t": lives}).params["log_scale"])
    powers = (lives / unit) ** k
    close(1 / k, powers @ np.log(lives) / powers.sum() - np.log(lives).mean())
    lives = unit * stats.gamma(shape).ppf(draws)
    k = np.exp(sp.aft("Surv(t)", {"t": lives}, dist="gamma").params["log_shape"])
    close(np.log(k) - special.digamma(k), np.log(lives.mean()) - np.log(lives).mean(), rtol=1e-7)


def test_a_pilot_fit_on_large_data_changes_only_the_path(monkeypatch):
    data = random_rows(0, 45_000)
    fit = sp.aft("Surv(start, stop, event) ~ x + g", data)
    monkeypatch.setattr("survproc.models.aft.estimation.pilot_rows", lambda *_: None)
    close(fit.to_frame(), sp.aft("Surv(start, stop, event) ~ x + g", data).to_frame(), rtol=1e-7)


def test_what_cannot_be_fitted_says_why():
    with pytest.raises(sp.DataError, match="time zero, where log time is infinite, in row 0"):
        sp.aft("Surv(t)", {"t": [0, 1, 2]})
    close(
        sp.aft("Surv(t, d)", {"t": [0, 1, 2], "d": [0, 1, 1]}).params,
        sp.aft("Surv(t)", {"t": [1, 2]}).params,
    )
    with pytest.warns(sp.ConvergenceWarning, match="log_scale"):
        assert not sp.aft("Surv(t)", {"t": [3, 3, 3]}).converged
    with pytest.warns(
        sp.ConvergenceWarning, match=r"load < 18\)\[T.True\]: the estimate is infinite"
    ):
        sp.aft("Surv(cycles, failed) ~ I(load < 18)", springs)
    with pytest.warns(sp.ConvergenceWarning, match="collinear"):
        fit = sp.aft("Surv(cycles, failed) ~ load + I(2 * load)", springs)
    close(fit.params.dropna(), sp.aft("Surv(cycles, failed) ~ load", springs).params)
    with pytest.raises(sp.DataError, match="clock"):
        sp.aft("Surv(start, stop, event) ~ x", moving_rows(), dist="normal", id="id")
    with pytest.raises(sp.DataError, match="fixed"):
        sp.aft(SPRINGS + " + strata(load > 27)", springs, dist="exponential")


@pytest.mark.parametrize("dist", ["weibull", "lognormal", "loglogistic", "gamma", "normal"])
def test_one_inspection_cannot_give_two_parameters(dist):
    data = {"a": [0] * 30 + [3] * 70, "b": [3] * 30 + [np.inf] * 70}
    data["a"] = np.where(data["a"], 3, np.nan)
    with pytest.warns(sp.ConvergenceWarning):
        assert not sp.aft("Interval(a, b) ~ 1", data, dist=dist).converged


def test_a_perfect_fit_has_no_scale():
    with pytest.warns(sp.ConvergenceWarning, match="log_scale"):
        assert not sp.aft("Surv(t) ~ x", {"t": np.exp(np.arange(10.0)), "x": range(10)}).converged


def test_hazards_keep_their_digits_far_in_the_tail():
    z = np.array([10, 400, 500, 1e4, 1e10])
    with np.errstate(all="ignore"):
        close(
            np.exp(Normal().log_hazard(z)),
            np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2)),
            rtol=1e-9,
        )
        # With q = 1 the law is the extreme value, whose log hazard is z itself.
        z = np.array([3, 11, 12, 50, 300.0])
        close(GeneralisedGamma(1.0).log_hazard(z), z, rtol=1e-10)


def test_quantiles_of_a_normal_curve_can_be_negative():
    fit = sp.aft("Surv(t) ~ 1", {"t": np.random.default_rng(0).exponential(size=50)}, dist="normal")
    new = {"row": [0]}
    assert fit.predict_quantile(new, 0.01).iloc[0] < 0
    close(
        fit.predict_curves(new).quantile([0.01, 0.5])["estimate"],
        fit.predict_quantile(new, [0.01, 0.5]).iloc[0],
    )


@pytest.mark.parametrize(
    "model", [sp.aft, sp.aalen, sp.cox, sp.buckley_james, sp.rank_aft, sp.kaplan_meier]
)
def test_one_cluster_gives_no_robust_variance(model):
    with pytest.raises(sp.DataError, match="same cluster"):
        model("Surv(time, status) ~ sex", sp.datasets.load("lung"), cluster=np.ones(228))
