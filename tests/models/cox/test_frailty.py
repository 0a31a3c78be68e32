"""Frailty fits against dense matrices, integrals taken by quadrature, and their own derivatives."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import close, literal

import survproc as sp
from survproc.results.fit import fitted_model

kidney = sp.datasets.load("kidney")
KIDNEY = "Surv(time, status) ~ age + sex + "
NEW = pd.DataFrame({"age": [40, 60, 50], "sex": [1, 2, 2], "id": [21, 7, 999]})
both_laws = pytest.mark.parametrize("dist", ["gamma", "lognormal"])


@cache
def kidney_fit(dist="gamma", theta=None):
    return sp.cox(KIDNEY + f"frailty(id, dist={dist!r}, theta={theta}, sparse=False)", kidney)


def families(seed, groups, size, variance=0.5):
    rng = np.random.default_rng(seed)
    family = np.repeat(np.arange(groups), size)
    x = rng.normal(size=len(family))
    shared = rng.normal(size=groups)[family]
    frailty = rng.gamma(1 / variance, variance, groups)[family]
    life = rng.exponential(np.exp(-0.5 * x - 0.3 * shared) / frailty)
    stop = np.ceil(20 * np.minimum(life, 3)) / 20
    columns = {"start": 0.0, "stop": stop, "event": 1 * (life < 3), "x": x, "shared": shared}
    return pd.DataFrame(columns | {"family": family})


def dense(fit, data, x, group):
    """The risk sets, all the columns, their coefficients, and the whole penalised information."""
    sets = list(literal.risk_sets(*literal.columns(data)))
    columns = np.column_stack([data[x], pd.get_dummies(data[group])]).astype(float)
    w = np.log(fit.frailties.to_numpy())
    params = np.append(fit.params, w)
    _, score, information, _ = literal.cox(sets, columns, params)
    is_gamma = "lognormal" not in fit.formula
    pull, prior = (np.expm1(w), np.exp(w)) if is_gamma else (w, np.ones(len(w)))
    close(score, np.append(np.zeros(len(x)), pull / fit.frailty_variance), atol=1e-7)
    prior = np.append(np.zeros(len(x)), prior / fit.frailty_variance)
    return prior, np.linalg.inv(information + np.diag(prior))


@both_laws
def test_many_groups_need_no_dense_matrix(dist):
    data = families(0, 210, 2).assign(event=lambda d: d.event * (d.stop < 0.5))
    fit = sp.cox(
        f"Surv(stop, event) ~ x + shared + frailty(family, dist={dist!r}, sparse=False)", data
    )
    prior, inverse = dense(fit, data, ["x", "shared"], "family")
    close(fit.cov_params(), inverse[:2, :2], rtol=1e-7)
    close(fit.frailty_table()["log_se"], np.sqrt(np.diag(inverse)[2:]), rtol=1e-3)
    close(fitted_model(fit).frailty_df, 210 - prior @ np.diag(inverse), atol=0.02, rtol=0)
    if dist == "lognormal":
        mean_square = np.mean(np.log(fit.frailties) ** 2 + np.diag(inverse)[2:])
        close(fit.frailty_variance, mean_square, rtol=1e-4)


@both_laws
def test_few_large_groups_keep_their_whole_information(dist):
    """There R's default leaves a covariate of the groups with no information at all."""
    data = families(0, 10, 60)
    formula = "Surv(stop, event) ~ x + shared + frailty(family, dist='%s'%s)"
    default, whole = (sp.cox(formula % (dist, option), data) for option in ("", ", sparse=False"))
    close(default.to_frame()[["estimate", "se"]], whole.to_frame()[["estimate", "se"]], rtol=1e-5)


def test_the_gamma_likelihood_is_the_integral_over_the_frailties():
    def integrated(fit):
        """The marginal likelihood, with the baseline's jumps as parameters."""
        hazard = fit.baseline().to_frame().set_index("time")["estimate"]
        jumps = hazard.diff().fillna(hazard)
        risk = np.exp(kidney[["age", "sex"]] @ fit.params)
        failed = kidney.status == 1
        total = np.log(jumps[kidney.time[failed]].to_numpy() * risk[failed]).sum()
        exposure = risk * fit.baseline().at(kidney.time)["estimate"].to_numpy()
        law = stats.gamma(1 / fit.frailty_variance, scale=fit.frailty_variance)
        z = np.exp(np.linspace(-40, 4, 2000))
        for d, e in zip(*(v.groupby(kidney.id).sum() for v in (failed, exposure)), strict=True):
            total += np.log(integrate.trapezoid(z**d * np.exp(-z * e) * law.pdf(z) * z, np.log(z)))
        return total

    def held(theta):
        return sp.cox(KIDNEY + f"frailty(id, theta={theta})", kidney, ties="breslow")

    fit = held(None)
    top = integrated(fit)
    drops = [2 * (top - integrated(held(limit))) for limit in fit.frailty_interval()]
    close(drops, [stats.chi2.ppf(0.95, 1)] * 2, rtol=1e-4)
    assert top > max(integrated(held(fit.frailty_variance * f)) for f in (0.99, 1.01))


def test_the_test_of_the_variance_halves_its_pvalue_and_serves_lr_test():
    fit = kidney_fit()
    plain = sp.cox(KIDNEY + "1", kidney)
    test = fit.frailty_test()
    close(test.table["integrated llf"].iloc[0], plain.llf)
    close(test.pvalue, stats.chi2.sf(test.statistic, 1) / 2)
    close([plain.lr_test(fit).pvalue, fit.lr_test(plain).pvalue], [test.pvalue] * 2)
    small = sp.cox("Surv(time, status) ~ age + frailty(id)", kidney)
    logliks = [each.frailty_test().table["integrated llf"].iloc[1] for each in (small, fit)]
    close([small.lr_test(fit).statistic, fit.lr_test(small).df], [2 * np.diff(logliks)[0], 1])


@both_laws
def test_no_heterogeneity_gives_the_plain_fit(dist):
    data = kidney.assign(pair=np.argsort(np.argsort(kidney.time.to_numpy(), kind="stable")) % 4)
    fit = sp.cox(KIDNEY + f"frailty(pair, dist={dist!r})", data)
    plain = sp.cox(KIDNEY + "1", data)
    assert fit.frailty_variance == 0 == fit.frailty_interval()[0] and (fit.frailties == 1).all()
    assert fit.frailty_test().pvalue == 1 and 0 < fit.frailty_interval()[1] < 1
    close(fit.to_frame(), plain.to_frame(), rtol=1e-7)
    close(fit.aic, plain.aic)
    columns = ["estimate", "se"]
    close(
        fit.predict_curves(NEW).at(50)[columns],
        plain.predict_curves(NEW).at(50)[columns],
        rtol=1e-6,
    )


@both_laws
def test_marginal_survival_averages_over_the_law(dist):
    fit = kidney_fit(dist)
    theta = fit.frailty_variance
    law = stats.gamma(1 / theta, scale=theta)
    if dist == "lognormal":
        expected = fit.residuals("cox_snell").groupby(kidney.id).sum()
        law = stats.lognorm(np.sqrt(theta), scale=np.exp(-np.mean(1 / (expected + 1 / theta)) / 2))
    at_one = fit.predict_survival(NEW, [30, 200], frailty=1).to_numpy()
    averaged = np.vectorize(lambda s: law.expect(lambda z: s**z))(at_one)
    close(fit.predict_survival(NEW, [30, 200], frailty="marginal"), averaged, rtol=1e-6)
    later = fit.predict_survival(NEW.drop(columns="id"), 200, given=30)
    close(later, averaged[:, 1] / averaged[:, 0], rtol=1e-6)

    own = fit.predict_survival(NEW, [30, 200])
    close(own[:2], at_one[:2] ** fit.frailties[[21, 7]].to_numpy()[:, None])
    close(own[2:], averaged[2:], rtol=1e-6)
    close(
        fit.predict_curves(NEW, given=30).at(200)["estimate"],
        fit.predict_survival(NEW, 200, given=30),
    )
    close(
        fit.predict(NEW) - fit.predict(NEW.drop(columns="id")), [*np.log(fit.frailties[[21, 7]]), 0]
    )


def test_conditional_curves_have_the_errors_of_a_ridge_on_the_groups():
    """A lognormal frailty of given variance is a ridge penalty on indicators."""
    indicators = pd.get_dummies(kidney.id).to_numpy(float)
    data = kidney.assign(**{f"d{j}": indicators[:, j] for j in range(38)})
    names = ", ".join(data.columns[-38:])
    start = "Surv(time, status) ~ sex + pspline(age, df=3) + "
    ridge = sp.cox(start + f"ridge({names}, theta=2, scale=False)", data)
    fit = sp.cox(start + "frailty(id, dist='lognormal', theta=0.5, sparse=False)", data)
    rows = data[::30]
    ours, theirs = fit.predict_curves(rows, given=20), ridge.predict_curves(rows, given=20)
    close(ours.at(150)[["estimate", "se"]], theirs.at(150)[["estimate", "se"]], rtol=1e-6)
    means = [curves.restricted_mean(200) for curves in (ours, theirs)]
    close(*(mean[["estimate", "se"]] for mean in means), rtol=1e-6)
    close(fit.predict(rows, se=True), ridge.predict(rows, se=True), rtol=1e-6)


def test_a_gamma_frailty_has_the_limits_of_its_gamma_law():
    """With the baseline and β known, Z given d events where E are expected is gamma(ν + d, ν + E)."""
    data = families(0, 3000, 2)
    fit = sp.cox("Surv(stop, event) ~ frailty(family, theta=0.5)", data)
    events = data.groupby("family")["event"].sum()
    law = stats.gamma(2 + events, scale=fit.frailties / (2 + events))
    close(fit.frailty_table()[["lower", "upper"]].T, [law.ppf(0.025), law.ppf(0.975)], rtol=5e-3)
    found = fit.predict_curves({"family": [5]}).at(1).iloc[0]
    at_one = fit.predict_survival({"family": [5]}, 1, frailty=1).iloc[0, 0]
    close(
        found[["upper", "lower"]],
        at_one ** fit.frailty_table().loc[5, ["lower", "upper"]],
        rtol=5e-3,
    )


def test_marginal_errors_add_the_error_of_the_variance():
    dist = "gamma"
    fit = kidney_fit(dist)
    theta = fit.frailty_variance

    def survival(each):
        return each.predict_curves(NEW, given=20, frailty="marginal").at(150)

    slope = (
        np.subtract(*(survival(kidney_fit(dist, theta + h))["estimate"] for h in (1e-3, -1e-3)))
        / 2e-3
    )
    through_theta = slope * fitted_model(fit).errors.variance_se
    close(
        survival(fit)["se"],
        np.hypot(survival(kidney_fit(dist, theta))["se"], through_theta),
        rtol=1e-4,
    )


def test_areas_and_bands_use_the_same_errors_as_the_points():
    curves = kidney_fit().predict_curves(NEW, given=20)._set
    errors = curves.errors
    last = errors.points.offsets[1:] - 1
    _, se = errors.cumulative()
    loadings = errors.loadings(np.ones(errors.points.size)).toarray()
    close(np.linalg.norm(loadings, axis=1), se[last])
    close(np.linalg.norm(errors.paths(2, last[2:] - [0]), axis=0), se[last[2]])


def test_the_sandwich_is_the_jackknife_of_groups():
    data = families(1, 25, 3).assign(w=1.0)
    term = "frailty(family, dist='lognormal', theta=0.4, sparse=False)"
    formula = f"Surv(stop, event) ~ x + shared + {term}"
    robust = sp.cox(formula, data, robust=True, ties="breslow")

    def with_copy(group):
        """A faint copy of the group, whose prior is as faint."""
        copy = data[data.family == group].assign(w=1e-6)
        offsets = pd.concat([data, copy]).assign(
            o=lambda d: np.log(robust.frailties[d.family].to_numpy())
        )
        ridge = pd.get_dummies(data.family).to_numpy(float)
        ridge = np.vstack([ridge, np.zeros((len(copy), 25))])
        offsets = offsets.assign(o=offsets.o * (offsets.w < 1)).reset_index(drop=True)
        right = "x + shared + ridge(ridge, theta=2.5, scale=False) + offset(o)"
        return sp.cox(f"Surv(stop, event) ~ {right}", offsets, weights="w", ties="breslow").params[
            :2
        ]

    influence = np.array([(with_copy(group) - robust.params) / 1e-6 for group in range(25)])
    close(robust.cov_params(), influence.T @ influence, rtol=1e-3)


def test_frequencies_splitting_and_changing_effects():
    formula = "Surv(start, stop, event) ~ x + frailty(family, sparse=False)"
    data = families(2, 30, 4).assign(w=lambda d: 1 + d.index % 2)
    copied = sp.cox(formula, data.loc[data.index.repeat(data.w)], ties="breslow")
    weighted = sp.cox(formula, data, weights="w", ties="breslow")
    close(weighted.frailty_variance, copied.frailty_variance, rtol=1e-5)
    cut = sp.split_episodes(data, [0.5], start="start", stop="stop", event="event")
    steps = sp.cox(formula + " + tt(x, cuts=[0.5])", data)
    by_hand = sp.cox(formula + " + I(x * (start >= 0.5))", cut)
    close(steps.to_frame(), by_hand.to_frame(), rtol=1e-5)
    path = {"who": 0, "x": 1.0, "start": [0, 0.5], "stop": [0.5, 3]}
    found = steps.predict_curves({"x": [1.0]}).at(1), by_hand.predict_curves(path, id="who").at(1)
    close(*(each[["estimate", "se"]] for each in found), rtol=1e-5)


def test_simulation_draws_new_frailties_that_groups_share():
    data = families(3, 300, 6, variance=1.0)
    fit = sp.cox("Surv(stop, event) ~ x + frailty(family)", data)
    again = sp.cox(fit.formula, sp.simulate.from_fit(fit, rng=0))
    assert abs(again.frailty_variance / fit.frailty_variance - 1) < 0.25
    assert abs(np.corrcoef(again.frailties, fit.frailties)[0, 1]) < 0.15


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("frailty(age > 0)", {}, "needs several groups"),
        ("frailty(id, dist='t')", {}, "not one of 'gamma', 'lognormal'"),
        ("frailty(id, theta=-1)", {}, "at least 0"),
        ("frailty(id) + frailty(disease)", {}, "takes one frailty"),
        ("frailty(id)", {"cluster": "time"}, "lies in several clusters"),
    ],
)
def test_a_bad_term_is_refused(term, options, message):
    with pytest.raises(sp.DataError, match=message):
        sp.cox(KIDNEY + term, kidney, **options)


def test_bad_requests_are_refused():
    fit = kidney_fit()
    with pytest.raises(sp.DataError, match="unknown level 999"):
        fit.predict_survival(NEW, 50, frailty="conditional")
    with pytest.raises(sp.DataError, match="same type as in the fitted data"):
        fit.predict_survival(NEW.astype({"id": str}), 50)
    with pytest.raises(sp.DataError, match="must be positive"):
        fit.predict_survival(NEW, 50, frailty=0)
    with pytest.raises(sp.DataError, match="held with theta="):
        kidney_fit("gamma", 0.5).frailty_test()


def test_what_would_mislead_is_refused_or_warned_of():
    with pytest.raises(sp.DataError, match="baseline takes up the frailty"):
        sp.cox(KIDNEY + "frailty(id) + strata(id)", kidney)
    with pytest.raises(sp.DataError, match=r"write frailty\(id\)"):
        sp.cox(KIDNEY + "(1|id)", kidney)
    weights = np.linspace(5, 15, len(kidney))
    with pytest.warns(sp.ConvergenceWarning, match="Divide sampling weights by their mean"):
        sp.cox(KIDNEY + "frailty(id)", kidney, weights=weights)
    assert 0.2 < sp.cox(KIDNEY + "frailty(id)", kidney, weights=weights / 10).frailty_variance < 0.7
    bladder = sp.datasets.load("bladder")
    with pytest.warns(sp.ConvergenceWarning, match="events of one id are taken as independent"):
        sp.cox("Surv(start, stop, event) ~ rx + frailty(id % 7)", bladder, id="id")
    assert sp.cox(
        "Surv(start, stop, event) ~ rx + frailty(id) + strata(id % 7)", bladder, id="id"
    ).converged


def test_simulation_keeps_a_group_called_id_and_each_row_may_have_its_own_frailty():
    bladder = sp.datasets.load("bladder")
    fit = sp.cox("Surv(start, stop, event) ~ rx + frailty(id)", bladder)
    assert sp.simulate.from_fit(fit, rng=0)["id"].tolist() == bladder["id"].tolist()
    found = fit.predict_survival({"rx": [1, None, 1]}, 10, frailty=[0.5, 1, 2]).iloc[:, 0]
    close(found[0] ** 4, found[2])


def test_a_bare_frailty_is_that_of_the_subject():
    close(
        sp.cox(KIDNEY + "frailty()", kidney).params,
        sp.cox(KIDNEY + "frailty(k)", kidney.assign(k=kidney.index)).params,
    )
    bladder = sp.datasets.load("bladder")
    bare, named = (
        sp.cox(f"Surv(start, stop, event) ~ rx + frailty({g})", bladder, id="id")
        for g in ("", "id")
    )
    pd.testing.assert_series_equal(bare.frailties, named.frailties)
