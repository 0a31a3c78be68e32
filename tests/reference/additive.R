suppressPackageStartupMessages(library(timereg))
terms <- c(lung = "age + sex", veteran = "karno + celltype", pbc = "log(bili) + sex",
           heart = "age + year", bladder = "rx + number")

aareg_answers <- each_row(
  cases(data = names(terms), entry = c(FALSE, TRUE), weights = c("none", "whole", "fractional"),
        cluster = c(FALSE, TRUE)),
  function(case) {
    d <- prepared(case$data)
    # aareg mislabels clusters unless they first appear in the order of their codes.
    d <- d[order(d$time, -d$status), ]
    formula <- paste(response(case$entry), "~", terms[[case$data]])
    arguments <- list(as.formula(formula), data = d, weights = weight_column(d, case$weights),
                      dfbeta = TRUE, nmin = 30 * max(weight_column(d, case$weights)))
    if (case$cluster) arguments$cluster <- d$id
    fit <- do.call(aareg, arguments)
    last <- !duplicated(fit$times, fromLast = TRUE)
    running <- function(values) apply(values, 2, cumsum)[last, ]
    robust <- apply(fit$dfbeta, 2, function(by_unit) colSums(t(apply(by_unit, 1, cumsum))^2))
    list(formula = formula, until = max(fit$times), cumulative = fingerprint(running(fit$coefficient)),
         martingale = fingerprint(running(fit$coefficient^2)), robust = fingerprint(robust),
         z = unname(fit$test.statistic / sqrt(diag(fit$test.var))))
  })

# timereg breaks ties at random, so these times are made distinct.
timereg_answers <- each_row(
  cases(entry = c(FALSE, TRUE), constant = c("none", "sex", "all"), cluster = c(FALSE, TRUE)),
  function(case) {
    d <- prepared("lung")
    d$time <- d$time + seq_len(nrow(d)) / 1000
    right <- c(none = "age + sex", sex = "age + const(sex)", all = "const(age) + const(sex)")[[case$constant]]
    until <- max(d$time[d$status == 1 & d$time < 700])
    # timereg integrates over stop times only, so make every entry time a stop time too.
    d$row <- seq_len(nrow(d))
    if (case$entry) d <- survSplit(Surv(start, time, status) ~ ., d, cut = unique(d$start))
    arguments <- list(as.formula(paste(response(case$entry), "~", right)), data = d,
                      max.time = until, n.sim = 0, id = d$row)
    if (case$cluster) arguments$clusters <- d$id
    fit <- do.call(aalen, arguments)
    out <- list(until = until, cumulative = fingerprint(fit$cum[-1, -1]),
                martingale = fingerprint(fit$var.cum[-1, -1]), robust = fingerprint(fit$robvar.cum[-1, -1]))
    if (case$constant == "none") return(out)
    c(out, list(gamma = as.vector(fit$gamma), gamma_martingale = as.vector(fit$var.gamma),
                gamma_robust = as.vector(fit$robvar.gamma)))
  })
answers <- list(aareg = aareg_answers, timereg = timereg_answers)
