from support import close, data_options, fingerprint, prepared, r_cases

import survproc as sp


@r_cases("curves", "curves")
def test_kaplan_meier_and_nelson_aalen(r):
    case = r["case"]
    data, options = prepared(case["data"]), data_options(case)
    km = sp.kaplan_meier(r["formula"], data, conf_type=case["conf_type"], **options)
    points = km.to_frame()
    close(fingerprint(points[["time", "at_risk", "events", "censored"]]), r["counts"])
    inside = points.query("0 < estimate < 1")
    close(fingerprint(inside[["estimate", "se", "lower", "upper"]]), r["survival"])
    close(km.quantile([0.25, 0.5])["estimate"], r["quantiles"])
    close(km.quantile(0.5)[["lower", "upper"]].T, r["median_limits"])
    mean = km.restricted_mean(r["horizon"])
    close(mean["estimate"], r["mean"][:2])
    # R's standard error of the mean ignores clusters and sampling weights.
    if not case["cluster"] and case["weights"] != "fractional":
        close(mean["se"], r["mean"][2:])

    na = sp.nelson_aalen(r["formula"], data, **options).to_frame()
    close(fingerprint(na[["estimate", "se"]]), r["hazard"])


@r_cases("curves", "logrank")
def test_logrank(r):
    data, rho = prepared(r["case"]["data"]), r["case"]["rho"]
    test = sp.logrank(r["formula"], data, rho=rho)
    assert test.df == 2
    close(test.statistic, r["statistic"])
    close(test.table["expected"], r["expected"])
    close(sp.logrank(r["formula"], data, rho=rho, trend=True).statistic, r["trend"])


@r_cases("curves", "clustered")
def test_clustered_logrank(r):
    options = data_options({**r["case"], "cluster": True})
    formula = "Surv(start, time, status) ~ third + strata(half)"
    close(sp.logrank(formula, prepared(r["case"]["data"]), **options).statistic, r["statistic"])
