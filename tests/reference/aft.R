suppressPackageStartupMessages(library(KMsurv))
terms <- c(lung = "age + ph_ecog", veteran = "karno + celltype", pbc = "log(bili) + sex", springs = "I(1/load - 0.1)")
laws <- c(exponential = "exponential", weibull = "weibull", lognormal = "lognormal", loglogistic = "loglogistic",
          normal = "gaussian", logistic = "logistic", extreme = "extreme")
tight <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)
estimates <- function(fit) {
  free <- nrow(fit$var) > length(coef(fit))
  list(params = unname(c(coef(fit), if (free) log(fit$scale))), cov = fit$var[upper.tri(fit$var, TRUE)],
       loglik = fit$loglik[2])
}

grid <- cases(data = names(terms), dist = names(laws), extra = c("plain", "weights", "strata", "offset", "cluster"))
grid <- subset(grid, !(dist == "exponential" & extra == "strata") & (data != "springs" | extra == "plain"))
right <- each_row(grid, function(case) {
  d <- prepared(case$data)
  side <- paste0(terms[[case$data]], switch(case$extra, strata = " + strata(half)", offset = " + offset(shift)", ""))
  formula <- paste("Surv(time, status) ~", side)
  arguments <- list(as.formula(formula), data = d, dist = laws[[case$dist]], control = tight, model = TRUE)
  if (case$extra == "weights") arguments$weights <- d$whole
  if (case$extra == "cluster") arguments$cluster <- d$id
  fit <- do.call(survreg, arguments)
  out <- c(list(formula = formula), estimates(fit))
  if (case$extra != "plain") return(out)
  quantiles <- predict(fit, d[1:2, ], type = "quantile", p = c(0.1, 0.5), se.fit = TRUE)
  dfbeta <- resid(fit, "dfbeta")[, seq_len(nrow(fit$var))]
  c(out, list(quantiles = c(t(quantiles$fit), t(quantiles$se.fit)), dfbeta = fingerprint(dfbeta)))
})

# Breast cosmesis (Finkelstein and Wolfe, Biometrics 41, 1985) and cracks in turbine parts (Nelson, 1982).
data(bcdeter); data(reliability, package = "survival")
real <- list(
  cosmesis = transform(bcdeter, lower = ifelse(lower == 0, NA, lower), w = 1, x = treat)[c("lower", "upper", "x", "w")],
  cracks = data.frame(lower = c(NA, cracks$days), upper = c(cracks$days, NA), x = 0, w = c(cracks$fail, 167 - sum(cracks$fail))))
interval <- each_row(cases(data = names(real), dist = names(laws)), function(case) {
  side <- if (case$data == "cosmesis") "x" else "1"
  formula <- as.formula(paste('Surv(lower, upper, type = "interval2") ~', side))
  fit <- survreg(formula, real[[case$data]], weights = w, dist = laws[[case$dist]], control = tight)
  c(list(formula = paste("Interval(lower, upper) ~", side)), estimates(fit))
})
turnbull <- each_row(cases(data = names(real)), function(case) {
  d <- real[[case$data]]
  curve <- survfit(Surv(lower, upper, type = "interval2") ~ 1, d, weights = w)
  at <- stepfun(curve$time, c(1, curve$surv))
  chance <- ifelse(is.na(d$lower), 1, at(d$lower - 1e-9 * (d$lower == d$upper & !is.na(d$upper)))) -
    ifelse(is.na(d$upper), 0, at(d$upper))
  list(rows = as.list(d), loglik = sum(d$w * log(chance)))
})
answers <- list(right = right, interval = interval, turnbull = turnbull)
