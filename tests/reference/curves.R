sets <- c("lung", "veteran", "pbc", "heart", "bladder", "aml")

curves <- each_row(
  cases(data = sets, entry = c(FALSE, TRUE), weights = c("none", "whole", "fractional"),
        cluster = c(FALSE, TRUE), conf_type = c("log", "log-log", "plain")),
  function(case) {
    d <- prepared(case$data)
    formula <- paste(response(case$entry), "~ half")
    arguments <- list(as.formula(formula), data = d, weights = weight_column(d, case$weights),
                      conf.type = case$conf_type, robust = case$cluster || case$weights == "fractional")
    if (arguments$robust) arguments$cluster <- if (case$cluster) d$id else seq_len(nrow(d))
    fit <- do.call(survfit, arguments)
    se <- if (fit$logse) fit$std.err * fit$surv else fit$std.err
    inside <- fit$surv > 1e-12 & fit$surv < 1
    table <- summary(fit, rmean = median(d$time))$table
    list(formula = formula, horizon = median(d$time),
         counts = fingerprint(cbind(fit$time, fit$n.risk, fit$n.event, fit$n.censor)),
         survival = fingerprint(cbind(fit$surv, se, fit$lower, fit$upper)[inside, ]),
         hazard = fingerprint(cbind(fit$cumhaz, fit$std.chaz)),
         quantiles = as.vector(t(quantile(fit, c(0.25, 0.5), conf.int = FALSE))),
         median_limits = as.vector(table[, c("0.95LCL", "0.95UCL")]),
         mean = as.vector(table[, c("rmean", "se(rmean)")]))
  })

logrank <- each_row(cases(data = sets, strata = c(FALSE, TRUE), rho = c(0, 1, 0.5)), function(case) {
  formula <- paste0("Surv(time, status) ~ third", if (case$strata) " + strata(half)")
  test <- survdiff(as.formula(formula), prepared(case$data), rho = case$rho)
  difference <- rowSums(as.matrix(test$obs - test$exp))
  list(formula = formula, statistic = test$chisq, expected = rowSums(as.matrix(test$exp)),
       trend = sum(0:2 * difference)^2 / drop(0:2 %*% test$var %*% 0:2))
})

# With clusters, the log-rank test is the robust score test of a Cox model with Breslow's ties.
clustered <- each_row(cases(data = sets, weights = c("none", "fractional")), function(case) {
  d <- prepared(case$data)
  fit <- coxph(Surv(start, time, status) ~ factor(third) + strata(half), d, cluster = id,
               weights = weight_column(d, case$weights), ties = "breslow", iter.max = 0)
  list(statistic = drop(fit$rscore))
})
answers <- list(curves = curves, logrank = logrank, clustered = clustered)
