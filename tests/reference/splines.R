# The bases of splines::ns and rms::rcs, at the data and beyond them, and Cox fits that use them.
suppressPackageStartupMessages({ library(splines); library(rms) })
column <- function(case) {
  x <- prepared(case$data)[[case$column]]
  head(x[!is.na(x)], case$rows)
}
beyond <- function(x) c(x, min(x) - diff(range(x)) / 3, max(x) + diff(range(x)) / 2)
variables <- data.frame(data = c("lung", "lung", "lung", "pbc", "veteran", "veteran"),
                        column = c("age", "age", "wt_loss", "bili", "karno", "diagtime"),
                        rows = c(1000, 40, 1000, 1000, 1000, 90))
answers <- list(
  ns = each_row(merge(variables, cases(df = c(1, 3, 5))), function(case) {
    x <- column(case)
    list(basis = I(fingerprint(predict(ns(x, df = case$df), beyond(x)))))
  }),
  rcs = each_row(merge(variables, cases(knots = c(3, 4, 5, 7))), function(case) {
    x <- column(case)
    knots <- attr(suppressWarnings(rcs(x, case$knots)), "parms")
    list(knots = knots, basis = I(fingerprint(rcspline.eval(beyond(x), knots, inclx = TRUE))))
  }),
  cox = each_row(cases(term = c("ns(age, 3)", "ns(age, df=4)", "rcs(age, 4)", "rcs(age)")), function(case) {
    # Rows that lack meal_cal are dropped, but still count towards the knots.
    fit <- coxph(as.formula(paste("Surv(time, status) ~ meal_cal +", case$term)), prepared("lung"))
    risk <- predict(fit, data.frame(age = c(25, 60, 95), meal_cal = 900))
    list(coef = unname(coef(fit)), contrasts = unname(risk - risk[2]))
  })
)
