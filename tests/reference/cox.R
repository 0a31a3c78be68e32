terms <- c(lung = "age + ph_ecog", veteran = "karno + celltype", pbc = "log(bili) + sex",
           heart = "age + transplant", bladder = "rx + number")
tight <- coxph.control(eps = 1e-14, toler.chol = 1e-15, iter.max = 100)

fit_case <- function(case, d) {
  right <- paste0(terms[[case$data]], if (case$strata) " + strata(half)",
                  if (case$offset) " + offset(shift)")
  formula <- paste(response(case$entry), "~", right)
  arguments <- list(as.formula(formula), data = d, ties = case$ties, control = tight, model = TRUE)
  if (case$weights != "none") arguments$weights <- d[[case$weights]]
  if (case$cluster) arguments$cluster <- d$id
  fit <- suppressWarnings(do.call(coxph, arguments))
  if (!is.null(fit$rscore) && case$offset) {
    # coxph leaves the offset out of its robust score test, so take that from a fit held at zero.
    arguments$control <- coxph.control(iter.max = 0)
    null <- do.call(coxph, arguments)
    scores <- resid(null, "score", weighted = TRUE)
    if (case$cluster) scores <- rowsum(scores, d[rownames(scores), "id"])
    fit$rscore <- drop(colSums(scores) %*% solve(crossprod(scores), colSums(scores)))
  }
  list(formula = formula, fit = fit)
}

basics <- function(made) {
  fit <- made$fit
  list(formula = made$formula, params = unname(coef(fit)), cov = fit$var[upper.tri(fit$var, TRUE)],
       loglik = fit$loglik, tests = unname(c(fit$wald.test, fit$score, fit$rscore)))
}

crossed <- each_row(
  cases(data = names(terms), ties = c("efron", "breslow"), entry = c(FALSE, TRUE),
        strata = c(FALSE, TRUE), weights = c("none", "whole", "fractional"),
        offset = c(FALSE, TRUE), cluster = c(FALSE, TRUE)),
  function(case) {
    d <- prepared(case$data)
    made <- fit_case(case, d); fit <- made$fit
    kinds <- c("martingale", "deviance", "score", "dfbeta", "dfbetas", "schoenfeld", "scaledsch")
    residuals <- lapply(setNames(kinds, kinds), function(kind) fingerprint(resid(fit, kind)))
    residuals$partial <- fingerprint(resid(fit, "partial"))
    times <- unname(quantile(d$time, c(0.2, 0.6), type = 1))
    curve <- summary(survfit(fit, newdata = d[3, ]), times = times, extend = TRUE)
    c(basics(made), list(residuals = residuals, concordance = unname(fit$concordance[6:7]),
      times = times, curve = c(curve$surv, curve$std.err, curve$lower)))
  })

exact <- each_row(
  cases(data = c("lung", "veteran", "heart"), ties = "exact", entry = c(FALSE, TRUE),
        strata = c(FALSE, TRUE), weights = "none", offset = c(FALSE, TRUE), cluster = FALSE),
  function(case) basics(fit_case(case, prepared(case$data))))

heart <- prepared("heart"); lung <- prepared("lung")
path <- data.frame(start = c(0, 50, 200), time = c(50, 200, 900), status = 0, age = c(1, 1, 5),
                   transplant = c(0, 1, 1), who = 1)
single <- each_row(cases(ties = c("efron", "breslow")), function(case) {
  moving <- coxph(Surv(start, time, status) ~ age + transplant, heart, ties = case$ties, control = tight)
  along <- summary(survfit(moving, newdata = path, id = who), times = c(30, 100, 800))
  fit <- coxph(Surv(time, status) ~ age + strata(sex), lung, ties = case$ties, control = tight)
  base <- summary(survfit(fit, newdata = data.frame(age = 0)), times = c(100, 500))
  later <- summary(survfit(fit, newdata = data.frame(age = 70, sex = 2), start.time = 200.5), times = c(300, 600))
  null <- coxph(Surv(time, status) ~ offset(shift), lung, ties = case$ties)
  list(along = along$surv, baseline = c(base$cumhaz, base$std.err / base$surv),
       conditional = c(later$surv, later$std.err),
       null = c(null$loglik, fingerprint(resid(null))),
       collapsed = lapply(c(martingale = "martingale", deviance = "deviance", dfbeta = "dfbeta"),
                          function(kind) fingerprint(resid(moving, kind, collapse = heart$id))))
})
answers <- list(crossed = crossed, exact = exact, single = single)
