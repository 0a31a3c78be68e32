# The t laws, a fixed scale, and fits at given parameters, with the errors of the linear predictor.
terms <- c(lung = "age + ph_ecog", veteran = "karno + celltype")
log_t <- list(name = "Log-t", dist = "t", trans = log, dtrans = function(y) 1 / y, itrans = exp)
law <- function(dist) switch(dist, normal = "gaussian", logt = log_t, dist)
tight <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)

fit_of <- function(case, ...) {
  formula <- paste("Surv(time, status) ~", terms[[case$data]])
  arguments <- list(as.formula(formula), data = prepared(case$data), dist = law(case$dist), model = TRUE, ...)
  if (is.null(arguments$control)) arguments$control <- tight
  if (!is.null(case$df)) arguments$parms <- case$df
  list(formula = formula, fit = do.call(survreg, arguments))
}
parameters <- function(fit) unname(c(coef(fit), if (nrow(fit$var) > length(coef(fit))) log(fit$scale)))
described <- function(case, made) {
  fit <- made$fit
  new <- prepared(case$data)[1:2, ]
  linear <- predict(fit, new, type = "lp", se.fit = TRUE)
  quantiles <- predict(fit, new, type = "quantile", p = c(0.1, 0.5), se.fit = TRUE)
  list(formula = made$formula, params = parameters(fit), cov = fit$var[upper.tri(fit$var, TRUE)], loglik = fit$loglik[2],
       linear = unname(c(linear$fit, linear$se.fit)), quantiles = c(t(quantiles$fit), t(quantiles$se.fit)))
}

student <- each_row(cases(data = names(terms), dist = c("t", "logt"), df = c(4, 7.5)), function(case)
  described(case, fit_of(case)))

grid <- cases(data = names(terms), dist = c("weibull", "lognormal", "loglogistic", "normal", "t"))
grid$scale <- ifelse(grid$dist %in% c("normal", "t"), 150, 0.5)
fixed <- each_row(grid, function(case) described(case, fit_of(case, scale = case$scale)))

# The given parameters are the estimates, each moved by a tenth of its standard error.
given <- each_row(cases(data = names(terms), dist = c("exponential", "weibull", "lognormal", "t")), function(case) {
  best <- fit_of(case)$fit
  init <- parameters(best) + sqrt(diag(best$var)) * (-1)^seq_len(nrow(best$var)) / 10
  described(case, fit_of(case, init = unname(init), control = survreg.control(maxiter = 0)))
})
answers <- list(student = student, fixed = fixed, given = given)
