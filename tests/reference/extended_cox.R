# Cox models with tt(), penalties and frailties. `ours` is the right side as survproc takes it.
tight <- coxph.control(eps = 1e-14, toler.chol = 1e-15, iter.max = 500, outer.max = 200)
fit_with <- function(case, ...) {
  d <- prepared(case$data)
  d$w <- weight_column(d, case$weights)
  formula <- as.formula(paste(response(case$entry), "~", case$right, if (case$cluster) "+ cluster(id)"))
  suppressWarnings(coxph(formula, d, weights = w, ties = case$ties, control = tight,
                         robust = case$cluster, ...))
}
one <- function(data, ours, right = ours, entry = FALSE, weights = "none", ties = "efron",
                cluster = FALSE) {
  list(data = data, ours = ours, right = right, entry = entry, weights = weights, ties = ties,
       cluster = cluster)
}
described <- function(case, values) c(list(case = case[names(case) != "right"]), values)
basic <- function(fit) list(coef = I(unname(coef(fit))), se = I(sqrt(diag(fit$var))), loglik = fit$loglik)

by_log <- function(x, t, ...) x * log(t)
veteran_events <- with(prepared("veteran"), log(time[status == 1]))
by_spline <- function(x, t, ...) x * predict(splines::ns(veteran_events, df = 3), log(t))
by_steps <- function(x, t, ...) x * cbind(t > 90 & t <= 180, t > 180)
by_level <- function(x, t, ...) model.matrix(~x)[, -1] * log(t)
over_time <- list(
  list(one("veteran", "trt + karno + tt(karno)"), by_log),
  list(one("veteran", "trt + karno + tt(karno)", ties = "breslow", weights = "whole"), by_log),
  list(one("veteran", "karno + tt(karno, df=3)", "karno + tt(karno)"), by_spline),
  list(one("veteran", "karno + tt(karno, cuts=[90, 180])", "karno + tt(karno)"), by_steps),
  list(one("veteran", "karno + celltype + tt(celltype)"), by_level),
  list(one("lung", "age + ph_karno + tt(ph_karno, np.sqrt) + tt(age)",
           "age + ph_karno + tt(ph_karno) + tt(age)", entry = TRUE, weights = "fractional"),
       list(function(x, t, ...) x * sqrt(t), by_log)),
  list(one("lung", "wt_loss + tt(wt_loss, lambda t: np.maximum(t - 200, 0))", "wt_loss + tt(wt_loss)"),
       function(x, t, ...) x * pmax(t - 200, 0)),
  list(one("kidney", "age + sex + tt(sex)", cluster = TRUE), by_log)
)

# Two kinds of case are left out, as R disagrees there with itself: see docs/methods.md.
penalised <- list(
  one("lung", "sex + ridge(age, ph_ecog, theta=1)"),
  one("lung", "ridge(age, wt_loss, theta=50) + strata(sex)", entry = TRUE, weights = "whole",
      ties = "breslow"),
  one("lung", "ridge(age, wt_loss, theta=50)", weights = "whole"),
  one("veteran", "ridge(karno, age, theta=300, scale=False) + celltype",
      "ridge(karno, age, theta=300, scale=FALSE) + celltype", ties = "breslow"),
  one("lung", "sex + pspline(age, theta=0.8)"),
  one("lung", "pspline(meal_cal, theta=0.3, nterm=6, degree=2) + ph_ecog", entry = TRUE),
  one("veteran", "pspline(karno, theta=0.5) + pspline(age, theta=0.9) + ridge(prior, theta=20)"),
  one("lung", "sex + pspline(age, df=4)", "sex + pspline(age, df=4, eps=1e-9)"),
  one("lung", "ridge(age, sex, ph_ecog, df=2)", "ridge(age, sex, ph_ecog, df=2, eps=1e-9)")
)

# R's default, sparse=TRUE, drops part of the information. That moves errors and df, not coefficients.
frailty_case <- function(data, terms, group, dist, theta = NULL, sparse = FALSE, ...) {
  held <- if (is.null(theta)) "" else paste0(", theta=", theta)
  one(data, sprintf("%s + frailty(%s, dist='%s'%s%s)", terms, group, dist, held,
                    if (sparse) "" else ", sparse=False"),
      sprintf("%s + frailty(%s, dist='%s', sparse=%s%s)", terms, group, sub("lognormal", "gaussian", dist),
              sparse, if (is.null(theta)) paste0(", eps=", if (dist == "gamma") 1e-11 else 1e-6) else held),
      ...)
}
shared <- list(
  frailty_case("kidney", "age + sex", "id", "gamma", 0.5, sparse = TRUE),
  frailty_case("rats", "rx + strata(sex)", "litter", "lognormal", 1, sparse = TRUE, entry = TRUE),
  frailty_case("lung", "age + ph_ecog", "inst", "gamma", 0.03, sparse = TRUE),
  frailty_case("kidney", "age + sex", "id", "gamma", 0.5),
  frailty_case("kidney", "age + sex + disease", "id", "lognormal", 0.8, ties = "breslow"),
  frailty_case("rats", "rx + strata(sex)", "litter", "gamma", 1, entry = TRUE),
  frailty_case("lung", "age + ph_ecog", "inst", "lognormal", 0.1, weights = "whole"),
  frailty_case("bladder", "rx + number", "id", "gamma", 0.9, entry = TRUE)
)
estimated <- list(
  frailty_case("kidney", "age + sex", "id", "gamma", sparse = TRUE),
  frailty_case("kidney", "age + sex", "id", "lognormal", sparse = TRUE),
  frailty_case("rats", "rx", "litter", "lognormal", sparse = TRUE),
  frailty_case("lung", "age + ph_ecog", "inst", "lognormal", sparse = TRUE),
  frailty_case("kidney", "age + sex", "id", "gamma"),
  frailty_case("kidney", "age + sex", "id", "lognormal"),
  frailty_case("rats", "rx", "litter", "gamma"),
  frailty_case("rats", "rx + sex", "litter", "lognormal"),
  frailty_case("veteran", "karno", "celltype", "gamma"),
  frailty_case("lung", "age + ph_ecog", "inst", "lognormal")
)
frailty_values <- function(case) {
  fit <- fit_with(case)
  own <- grepl("^(gamma|gauss):", names(coef(fit)))
  history <- fit$history[[length(fit$history)]]
  described(case, list(
    coef = I(unname(coef(fit)[!own])), se = I(sqrt(diag(fit$var))[!own]), loglik = fit$loglik,
    log_frailties = c(fit$frail, unname(coef(fit)[own])), frailty_se = sqrt(diag(fit$var))[own], df = sum(fit$df),
    variance = history$theta, integrated = if (is.null(history$c.loglik)) NA else history$c.loglik,
    martingale = fingerprint(fit$residuals)))
}

answers <- list(
  tt = lapply(over_time, function(pair) {
    fit <- fit_with(pair[[1]], tt = pair[[2]])
    described(pair[[1]], c(basic(fit), concordance = unname(fit$concordance["concordance"])))
  }),
  penalised = lapply(penalised, function(case) {
    fit <- fit_with(case)
    table <- summary(fit)$coefficients
    described(case, c(basic(fit), list(
      df = sum(fit$df), martingale = fingerprint(fit$residuals),
      slope = I(unname(table[grepl("^pspline", rownames(table)), "coef"][c(TRUE, FALSE)])),
      nonlinear = I(unname(table[grepl("^pspline", rownames(table)), "Chisq"][c(FALSE, TRUE)])))))
  }),
  frailty = lapply(shared, frailty_values),
  variance = lapply(estimated, frailty_values),
  given = lapply(list(0, 1), function(steps) {
    fit <- suppressWarnings(coxph(Surv(time, status) ~ age + sex, prepared("lung"), init = c(0.02, -0.3),
                                  iter.max = steps))
    new <- data.frame(age = 60, sex = 2)
    c(list(case = list(steps = steps)), basic(fit), list(
      martingale = fingerprint(fit$residuals),
      survival = summary(survfit(fit, new), times = 365)$surv,
      predicted = unlist(predict(fit, new, se.fit = TRUE, reference = "zero"), use.names = FALSE)))
  })
)
