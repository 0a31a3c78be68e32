# The German breast cancer trial, in the three prognostic groups of Royston and Parmar (2002): the
# thirds of the index of Sauerbrei and Royston's (1999) model III. Only the rows are stored.
index <- predict(coxph(Surv(rfstime, status) ~ I(age^-2) + I(age^-0.5) + I(grade > 1) + exp(-0.12 * nodes) +
                         sqrt(pgr + 1) + hormon, gbsg, ties = "breslow"))
group <- cut(rank(index), c(0, 229, 458, 686), labels = FALSE)
answers <- list(breast = list(list(days = gbsg$rfstime, status = gbsg$status, group = group)))
