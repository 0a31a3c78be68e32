import numpy as np
import pandas as pd
from support import close, data_options, fingerprint, prepared, r_cases, upper_triangle

import survproc as sp


def fit_and_compare(r):
    case = r["case"]
    fit = sp.cox(r["formula"], prepared(case["data"]), ties=case["ties"], **data_options(case))
    assert fit.converged
    close(fit.params, r["params"])
    close(upper_triangle(fit.cov_params()), r["cov"])
    close([fit.llnull, fit.llf], r["loglik"])
    close(fit.global_tests()["statistic"].iloc[1:], r["tests"])
    return fit


@r_cases("cox", "crossed")
def test_every_combination_of_data_features(r):
    fit, case = fit_and_compare(r), r["case"]
    for kind, expected in r["residuals"].items():
        residuals = fit.residuals(kind)
        close(fingerprint(residuals), expected, atol=1e-10)

    close(fit.concordance, r["concordance"][0])
    # R takes whole-number weights for sampling weights here; we take them for frequencies.
    if case["weights"] != "whole" or case["cluster"]:
        close(fit.concordance_se, r["concordance"][1])

    new = prepared(case["data"]).iloc[[2]]
    curve = fit.predict_curves(new).at(r["times"])
    close(curve[["estimate", "se", "lower"]].T, r["curve"])
    close(fit.predict_survival(new, r["times"]), r["curve"][:2])


@r_cases("cox", "exact")
def test_exact_ties(r):
    fit_and_compare(r)


@r_cases("cox", "single")
def test_paths_baselines_conditioning_and_null_model(r):
    ties, lung = r["case"]["ties"], prepared("lung")
    formula = "Surv(start, time, status) ~ age + transplant"
    moving = sp.cox(formula, prepared("heart"), ties=ties, id="id")
    path = pd.DataFrame(
        {"start": [0, 50, 200], "time": [50, 200, 900], "age": [1, 1, 5], "transplant": [0, 1, 1]}
    )
    along = moving.predict_curves(path.iloc[::-1], id=np.ones(3)).at([30, 100, 800])
    close(along["estimate"], r["along"])
    for kind, expected in r["collapsed"].items():
        close(fingerprint(moving.residuals(kind, collapse=True)), expected)

    fit = sp.cox("Surv(time, status) ~ age + strata(sex)", lung, ties=ties)
    close(fit.baseline().at([100, 500])[["estimate", "se"]].T, r["baseline"])
    new = {"age": 70, "sex": 2}
    later = fit.predict_curves(new, given=200.5).at([300, 600])
    close(later[["estimate", "se"]].T, r["conditional"])
    close(fit.predict_survival(new, [100, 300, 600], given=200.5), [1, *r["conditional"][:2]])

    null = sp.cox("Surv(time, status) ~ offset(shift)", lung, ties=ties)
    close([null.llf, fingerprint(null.residuals())], r["null"])
    assert null.params.empty
