# R's side of differential.py: Rscript differential.R cases.json answers.json
#
# For each case, `put` records what R says. Where R is known to differ, `instead` records under the
# name of the cause what the definition gives, worked out here without any help from survproc.
suppressPackageStartupMessages({ library(survival); library(jsonlite) })
LEVELS <- c(0.25, 0.5, 0.75)

put <- function(name, value) found$r[[name]] <<- as.numeric(value)
instead <- function(name, cause, value) found$instead[[name]][[cause]] <<- as.numeric(value)
or_na <- function(value) tryCatch(value, error = function(e) NA)

formula_of <- function(case, right) {
  left <- if (case$entry) "Surv(start, time, event)" else "Surv(time, event)"
  if (case$interval) left <- 'Surv(lower, upper, type = "interval2")'
  as.formula(paste(left, "~", right, if (case$strata) "+ strata(s)", if (case$offset) "+ offset(o)"))
}
fit_with <- function(f, case, d, right, ...) {
  arguments <- list(formula_of(case, right), data = d, ...)
  if (case$weights != "none") arguments$weights <- d$w
  if (case$robust) arguments$cluster <- d$unit
  do.call(f, arguments)
}
at_risk <- function(case, d, t) d$time >= t & (!case$entry | d$start < t)
step_at <- function(time, values, before, at) c(before, values)[findInterval(at, time) + 1]
# U' V⁻ U over the columns that earlier ones do not explain; `usual` is the size of a real variance.
quadratic <- function(u, v, usual = diag(v)) {
  keep <- c()
  for (j in seq_along(u)) {
    explained <- if (length(keep)) v[j, keep] %*% solve(v[keep, keep], v[keep, j]) else 0
    if (v[j, j] - explained > 1e-10 * usual[j]) keep <- c(keep, j)
  }
  if (length(keep)) drop(u[keep] %*% solve(v[keep, keep], u[keep])) else 0
}

# The first time at which a curve is down to the level; on a plateau at that level, its middle.
first_crossing <- function(time, values, end) sapply(1 - LEVELS, function(level) {
  arrives <- which(values <= level + 1e-8)[1]
  if (is.na(arrives)) return(NA)
  leaves <- which(seq_along(time) >= arrives & (is.na(values) | abs(values - level) > 1e-8))[1]
  (time[arrives] + if (is.na(leaves)) end else time[leaves]) / 2
})
quantiles <- function(fits, predicted = FALSE) {
  own <- lapply(fits, function(fit) or_na(quantile(fit, LEVELS)))
  part <- function(name) sapply(own, function(q) if (is.list(q)) as.numeric(q[[name]]) else rep(NA, 3))
  put("quantile", part("quantile"))
  put("quantile limits", c(part("lower"), part("upper")))
  crossing <- function(name) sapply(fits, function(fit)
    first_crossing(fit$time, ifelse(fit$surv > 1e-12 | (predicted & fit$surv > 0), fit[[name]], NA), max(fit$time)))
  if (any(unlist(lapply(fits, `[[`, "surv")) < 0)) instead("quantile", "Survival that rounds below 0",
    sapply(fits, function(fit) first_crossing(fit$time, fit$surv, max(fit$time))))
  instead("quantile limits", "Limits of a quantile", c(crossing("lower"), crossing("upper")))
}

curves <- function(case, d) {
  groups <- split(d, d$z)
  fits <- lapply(groups, function(rows)
    fit_with(survfit, case, rows, "1", conf.type = case$conf_type, robust = case$robust))
  column <- function(name) unlist(lapply(fits, `[[`, name))
  put("counts", c(column("time"), column("n.risk"), column("n.event")))
  put("survival", column("surv"))
  put("survival se", unlist(lapply(fits, function(fit) fit$std.err * if (fit$logse) fit$surv else 1)))
  put("survival limits", c(column("lower"), column("upper")))
  put("hazard", column("cumhaz"))
  put("hazard se", column("std.chaz"))
  quantiles(fits)
  means <- sapply(fits, function(fit) survival:::survmean(fit, rmean = case$horizon)$matrix[5:6])
  put("restricted mean", means[1, ])
  put("restricted mean se", means[2, ])
  if (!case$robust) return()

  # The infinitesimal jackknife: derivatives in the weight of each unit, by a complex step.
  jackknife <- function(rows, statistic) {
    times <- sort(unique(rows$time))
    slopes <- sapply(unique(rows$unit), function(unit) {
      w <- rows$w * (1 + 1e-20i * (rows$unit == unit))
      hazard <- sapply(times, function(t) sum(w[rows$time == t & rows$event]) / sum(w[at_risk(case, rows, t)]))
      Im(statistic(times, hazard)) / 1e-20
    })
    sqrt(rowSums(matrix(slopes, ncol = length(unique(rows$unit)))^2))
  }
  area <- function(times, hazard) sum(c(1, cumprod(1 - hazard)) * diff(pmin(c(0, times, Inf), case$horizon)))
  instead("restricted mean se", "Restricted mean", sapply(groups, jackknife, area))
}

# For where survdiff stops, at a singular variance or a single group.
literal_logrank <- function(case, d) {
  observed <- expected <- variance <- 0
  for (rows in split(d, d$s * case$strata)) {
    member <- outer(rows$g, sort(unique(d$g)), "==")
    survival <- 1
    for (t in sort(unique(rows$time[rows$event == 1]))) {
      n <- sum(rows$time >= t)
      share <- colSums(member * (rows$time >= t)) / n
      events <- colSums(member * (rows$time == t) * rows$event)
      weight <- survival^case$rho
      observed <- observed + weight * events
      expected <- expected + weight * sum(events) * share
      draws <- sum(events) * (n - sum(events)) / max(n - 1, 1)
      variance <- variance + weight^2 * draws * (diag(share, length(share)) - outer(share, share))
      survival <- survival * (1 - sum(events) / n)
    }
  }
  if (all(variance == 0)) stop("nothing to compare")
  instead("statistic", "A variance that is only rounding", quadratic(observed - expected, variance))
  instead("expected", "A variance that is only rounding", expected)
}

logrank <- function(case, d) {
  if (case$robust) {
    fit <- fit_with(coxph, case, d, "factor(g)", ties = "breslow", iter.max = 0, model = TRUE)
    put("statistic", fit$rscore)
    scores <- rowsum(as.matrix(resid(fit, "score")) * d$w, d$unit)
    instead("statistic", "A variance that is only rounding",
            quadratic(colSums(scores), crossprod(scores), rep(1, ncol(scores))))
    return()
  }
  test <- or_na(survdiff(formula_of(case, "g"), d, rho = case$rho))
  if (!is.list(test)) return(literal_logrank(case, d))
  put("statistic", test$chisq)
  put("expected", rowSums(as.matrix(test$exp)))
}

turnbull <- function(case, d) {
  fit <- survfit(formula_of(case, "1"), d, weights = w)
  put("survival", step_at(fit$time, fit$surv, 1, case$grid))
  put("survival se", step_at(fit$time, fit$std.err * if (isFALSE(fit$logse)) 1 else fit$surv, 0, case$grid))
}

cox <- function(case, d) {
  fit <- fit_with(coxph, case, d, case$terms, ties = case$ties, model = TRUE, x = TRUE,
                  control = coxph.control(eps = 1e-11, iter.max = 100))
  beta <- coef(fit)
  naive <- if (is.null(fit$naive.var)) fit$var else fit$naive.var
  put("finite", all(is.na(beta) | (diag(naive) > 0 & diag(naive) < 1e6)))
  put("loglik", fit$loglik)
  put("coefficients", beta)
  if (anyNA(beta) || !found$r$finite) return()
  put("variance", fit$var)
  put("likelihood ratio test", 2 * diff(fit$loglik))
  put("Wald test", fit$wald.test)
  instead("Wald test", "A variance that is only rounding", quadratic(beta, fit$var, diag(naive)))
  put("score test", fit$score)
  put("robust score test", fit$rscore)
  put("_pairs", sum(fit$concordance[1:3]))
  put("concordance", fit$concordance[6])
  put("concordance se", fit$concordance[7])
  if (case$weights == "whole" && !case$cluster) {
    copies <- transform(d, score = fit$linear.predictors)[rep(seq_len(nrow(d)), d$w), ]
    repeated <- concordance(formula_of(modifyList(case, list(offset = FALSE)), "score"), copies, reverse = TRUE)
    instead("concordance se", "Whole-number weights in concordance and `aareg` errors", sqrt(repeated$var))
  }
  if (case$ties == "exact") return()
  if (case$robust) {
    null <- fit_with(coxph, case, d, case$terms, ties = case$ties, model = TRUE, iter.max = 0)
    scores <- rowsum(as.matrix(resid(null, "score")) * d$w, d$unit)
    instead("robust score test", if (case$offset) "Robust score test" else "A variance that is only rounding",
            quadratic(colSums(scores), crossprod(scores), 1 / diag(null$naive.var)))
  }
  for (kind in c("martingale", "deviance", "score", "dfbeta", "schoenfeld", "scaledsch"))
    put(kind, or_na(resid(fit, kind)))
  put("zph", or_na(cox.zph(fit, case$transform)$table[, "chisq"]))

  new <- d[1, ]
  at <- function(curve, values, before) step_at(curve$time, values, before, case$times)
  zero <- survfit(fit, newdata = transform(new, x = 0, z = 0, o = 0))
  put("baseline", at(zero, zero$cumhaz, 0))
  curve <- survfit(fit, newdata = new, conf.type = case$conf_type)
  put("survival", at(curve, curve$surv, 1))
  put("survival se", at(curve, curve$std.err * curve$surv, 0))
  put("survival limits", c(at(curve, curve$lower, 1), at(curve, curve$upper, 1)))
  quantiles(list(curve), predicted = TRUE)
  values <- function(later) c(at(later, later$surv, 1), at(later, later$std.err * later$surv, 0))
  put("given", or_na(values(survfit(fit, newdata = new, start.time = case$given))))
  # Survival to a time leaves out the jumps up to it, as if those events had been censorings.
  after <- transform(d, event = event * (time > case$given))
  conditional <- rep(1:0, each = length(case$times))
  if (any(after$event == 1)) {
    held <- fit_with(coxph, case, after, case$terms, ties = case$ties, model = TRUE, init = beta, iter.max = 0)
    held[c("coefficients", "var")] <- fit[c("coefficients", "var")]
    conditional <- values(survfit(held, newdata = new))
  }
  at_event <- any(d$event == 1 & d$time == case$given)
  instead("given", if (at_event) "`given=` at an event time" else "`given=` after a stratum has ended", conditional)
}

# Each row's log-likelihood, up to a constant, at the coefficients and log scale `theta`.
aft_logliks <- function(case, d, x, theta) {
  scale <- if (case$dist == "exponential") 1 else exp(theta[ncol(x) + 1])
  location <- drop(x %*% theta[seq_len(ncol(x))]) + case$offset * d$o
  lower <- if (case$interval) d$lower else d$time
  upper <- if (case$interval) d$upper else ifelse(d$event, d$time, NA)
  dist <- if (case$dist == "exponential") "weibull" else sub("^normal", "gaussian", case$dist)
  cdf <- function(t, open) ifelse(is.na(t), open, psurvreg(t, location, scale, dist))
  exact <- !is.na(lower) & !is.na(upper) & lower == upper
  log(ifelse(exact, dsurvreg(lower, location, scale, dist), cdf(upper, 1) - cdf(lower, 0)))
}

aft <- function(case, d) {
  dist <- sub("^normal", "gaussian", case$dist)
  control <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)
  from <- function(init)
    fit_with(survreg, case, d, case$terms, dist = dist, control = control, model = TRUE, x = TRUE, init = init)
  fit <- or_na(from(NULL))
  if (!is.list(fit) || fit$iter >= 200) {
    # survreg has lost its way, so it starts again from the end of a simplex search.
    x <- model.matrix(as.formula(paste("~", case$terms)), d)
    start <- c(1, rep(0, ncol(x) - 1), if (dist != "exponential") 1)
    loss <- function(theta) -sum(d$w * aft_logliks(case, d, x, theta))
    fit <- from(optim(start, loss, control = list(maxit = 1000))$par)
  }
  naive <- if (is.null(fit$naive.var)) fit$var else fit$naive.var
  theta <- c(coef(fit), if (dist != "exponential") log(fit$scale))
  put("finite", all(diag(naive) < 1e6) && fit$scale > 1e-6 && fit$iter < 200)
  put("loglik", fit$loglik[2])
  put("coefficients", theta)
  if (anyNA(theta) || !found$r$finite) return()
  put("variance", naive)
  put("robust variance", fit$var)
  put("dfbeta", resid(fit, "dfbeta"))
  on_log_scale <- !dist %in% c("gaussian", "logistic")
  put("standardized", ((if (on_log_scale) log(d$time) else d$time) - fit$linear.predictors) / fit$scale)
  predicted <- function() {
    quantiles <- predict(fit, d[1, ], type = "quantile", p = LEVELS, se.fit = TRUE)
    # A variance of zero can round below it.
    c(quantiles$fit, replace(quantiles$se.fit, is.nan(quantiles$se.fit), 0))
  }
  put("prediction", predicted())

  scores <- sapply(seq_along(theta), function(j) {
    step <- 1e-6 * (seq_along(theta) == j)
    (aft_logliks(case, d, fit$x, theta + step) - aft_logliks(case, d, fit$x, theta - step)) / 2e-6
  })
  dfbeta <- scores %*% naive
  has_intervals <- case$interval && any(d$lower < d$upper, na.rm = TRUE)
  if (has_intervals) instead("dfbeta", "Interval-censored dfbeta", dfbeta)
  if (case$robust && (has_intervals || case$weights != "none")) {
    cause <- if (has_intervals) "Interval-censored dfbeta" else "Sandwich of a weighted AFT fit"
    fit$var <- crossprod(rowsum(dfbeta * d$w, d$unit))
    instead("robust variance", cause, fit$var)
    instead("prediction", cause, predicted())
  }
  if (case$offset) instead("prediction", "AFT predictions with an offset",
    if (on_log_scale) predicted() * exp(d$o[1]) else predicted() + rep(c(d$o[1], 0), each = 3))
}

# Least squares in each risk set of full rank. Each result has a column for each such time.
literal_aalen <- function(case, d) {
  x <- model.matrix(as.formula(paste("~", case$terms)), d)
  out <- list()
  total <- squares <- copies <- influence <- 0
  for (t in sort(unique(d$time[d$event == 1]))) {
    w <- d$w * at_risk(case, d, t)
    if (qr(x * sqrt(w))$rank < ncol(x)) next
    events <- d$event * (d$time == t)
    gain <- (x * w) %*% solve(crossprod(x, x * w))
    step <- colSums(gain * events)
    total <- total + step
    squares <- squares + colSums(gain^2 * events)
    copies <- copies + colSums(gain^2 * events / d$w)
    influence <- influence + rowsum(gain * drop(events - x %*% step), d$unit)
    now <- list(times = t, cumulative = total, variance = squares, copies = copies,
                `robust variance` = colSums(influence^2))
    for (name in names(now)) out[[name]] <- cbind(out[[name]], now[[name]])
  }
  out
}

aalen <- function(case, d) {
  literal <- literal_aalen(case, d)
  # On such data aareg would search for ever.
  if (!length(literal)) stop("no risk set has full rank")
  instead("variance", "Whole-number weights in concordance and `aareg` errors", literal$copies)
  # aareg mislabels clusters unless they first appear in the order of their codes.
  d <- d[order(d$time, -d$event), ]
  fit <- or_na(fit_with(aareg, case, d, case$terms, dfbeta = TRUE, nmin = 0))
  if (is.list(fit)) {
    last <- !duplicated(fit$times, fromLast = TRUE)
    running <- function(values) t(apply(values, 2, cumsum)[last, ])
    put("times", fit$times[last])
    put("cumulative", running(fit$coefficient))
    put("variance", running(fit$coefficient^2))
    put("robust variance", t(apply(fit$dfbeta, 2, function(by_unit)
      colSums((by_unit %*% upper.tri(diag(ncol(by_unit)), TRUE))^2))))
  }
  if (!identical(found$r$times, as.numeric(literal$times)))
    for (name in names(literal)) instead(name, "Where Aalen's model stops", literal[[name]])
}

paths <- commandArgs(trailingOnly = TRUE)
answers <- lapply(read_json(paths[1], simplifyVector = TRUE, simplifyDataFrame = FALSE), function(case) {
  d <- as.data.frame(lapply(case$data, as.numeric))
  d$unit <- if (case$cluster) d$c else seq_len(nrow(d))
  # survfit stops at a Cox model with strata() of one level.
  case$strata <- case$strata && length(unique(d$s)) > 1
  found <<- list(r = list(refused = 0), instead = list())
  tryCatch(suppressWarnings(get(case$analysis)(case, d)), error = function(e) put("refused", 1))
  found
})
write_json(answers, paths[2], digits = I(15), na = "string")
