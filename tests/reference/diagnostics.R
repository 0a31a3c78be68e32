suppressPackageStartupMessages({ library(timereg); library(mets) })
terms <- c(lung = "age + ph_ecog", veteran = "karno + celltype", pbc = "log(bili) + sex",
           heart = "age + transplant", bladder = "rx + number")
tight <- coxph.control(eps = 1e-14, toler.chol = 1e-15, iter.max = 100)

zph <- each_row(
  cases(data = names(terms), ties = c("efron", "breslow"), entry = c(FALSE, TRUE), strata = c(FALSE, TRUE),
        weights = c("none", "fractional")),
  function(case) {
    d <- prepared(case$data)
    formula <- paste0(response(case$entry), " ~ ", terms[[case$data]], if (case$strata) " + strata(half) + offset(shift)")
    fit <- do.call(coxph, list(as.formula(formula), data = d, ties = case$ties, control = tight,
                               weights = weight_column(d, case$weights), x = TRUE))
    transforms <- c(km = "km", rank = "rank", log = "log", identity = "identity")
    list(formula = formula, tables = lapply(transforms, function(g) as.vector(cox.zph(fit, g)$table)))
  })

set.seed(1)
cumulative <- each_row(cases(data = c("lung", "pbc")), function(case) {
  d <- prepared(case$data)
  d$time <- d$time + seq_len(nrow(d)) / 1000
  d$x <- if (case$data == "lung") d$sex else log(d$albumin)
  d$age <- d$age + seq_len(nrow(d)) / 1e5
  proportional <- cox.aalen(Surv(time, status) ~ prop(age) + prop(x), d, n.sim = 10000, residuals = 1,
                            max.timepoint.sim = NULL, Nit = 50)
  form <- cum.residuals(proportional, d, cum.resid = 1, n.sim = 5000, max.point.func = nrow(d))
  scores <- gof(phreg(Surv(time, status) ~ age + x, d), n.sim = 10000)
  additive <- timereg::aalen(Surv(time, status) ~ x, d, max.time = 700, residuals = 1, n.sim = 0)
  older <- cum.residuals(additive, d, cbind(old = d$age > 60, young = d$age <= 60) + 0, cum.resid = 0, n.sim = 5000)
  list(score = fingerprint(proportional$test.procProp[-1, -1]), score_supremum = unname(scores$res[, 1]),
       timereg_pvalues = unname(proportional$pval.Prop),
       form = unname(form$proc.cumz[[1]]), form_pvalue = form$pval.test[1],
       additive = fingerprint(older$cum[-1, -1]), additive_pvalues = unname(older$pval.testBeq0))
})
answers <- list(zph = zph, cumulative = cumulative)
