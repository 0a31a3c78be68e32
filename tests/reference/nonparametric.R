suppressPackageStartupMessages({ library(km.ci); library(KMsurv) })

bands <- each_row(
  cases(data = c("lung", "veteran"), method = c("hall-wellner", "loghall", "epband", "logep"), level = c(0.9, 0.95)),
  function(case) {
    fit <- survfit(Surv(time, status) ~ 1, prepared(case$data))
    deaths <- fit$time[fit$n.event > 0]
    range <- deaths[c(15, length(deaths) - 15)]
    band <- km.ci(fit, case$level, tl = range[1], tu = range[2], method = case$method)
    at <- match(deaths[c(20, 45, 70)], band$time)
    list(range = range, times = band$time[at], survival = band$surv[at], lower = band$lower[at], upper = band$upper[at])
  })

tables <- each_row(cases(data = c("lung", "veteran")), function(case) {
  d <- prepared(case$data)
  edges <- c(0, 30, 90, 180, 365, 730)
  interval <- factor(findInterval(d$time, edges), seq_along(edges))
  events <- tapply(d$status, interval, sum); withdrawn <- tapply(1 - d$status, interval, sum)
  list(edges = edges, table = as.list(lifetab(c(edges, NA), nrow(d), withdrawn, events)))
})
answers <- list(bands = bands, tables = tables)
