# Writes the files in this folder. Run it here, in a UTF-8 locale: Rscript generate.R
library(haven)
trial <- data.frame(
  time = c(5.125, 6, 7.5, NA),
  visits = c(1L, NA, 3L, 4L),
  ok = c(TRUE, NA, FALSE, TRUE),
  arm = factor(c("placebo", "drug", NA, "placebo"), levels = c("placebo", "drug")),
  site = c("Plzeň", NA, 'the "old", one', "Brno; east"),
  day = as.Date(c("2020-01-02", NA, "2021-03-04", "1959-12-31"))
)
write.csv(trial, "write.csv")
write.csv2(trial, "write.csv2")
write.table(trial, "write.table")
write.table(trial, "write.table.tabs", sep = "\t")
write.table(trial, "write.table.commas", dec = ",")

trial$at <- as.POSIXct("2020-01-02 03:04:05", tz = "Europe/Prague") + 0:3
trial$wait <- hms::hms(hours = c(30, 1, NA, 2))
attr(trial$time, "label") <- "Days on study"
plain <- trial[c("time", "site", "day", "wait")]
write_xpt(plain, "trial.xpt", version = 5)
write_sas(plain, "trial.sas7bdat")

trial$pain <- labelled(c(0, 4, 10, 7), c(Least = 0, Worst = 10))
trial$died <- labelled(c(0, 1, tagged_na("a"), 1), c(Dead = 1, Alive = 0, Lost = tagged_na("a")))
write_dta(trial[names(trial) != "wait"], "trial.dta")
trial$died <- labelled_spss(c(0, 1, 9, 1), c(Dead = 1, Alive = 0, Lost = 9), na_range = c(8, 9))
write_sav(trial, "trial.sav")

trial$stage <- ordered(c("low", "high", "low", "high"), levels = c("low", "high"))
trial$gap <- as.difftime(c(1, 2, NA, 4), units = "weeks")
trial$y <- survival::Surv(1:4, c(1, 0, 1, 1))
trial$id <- bit64::as.integer64(c("9007199254740993", "1", NA, "2"))
trial$row <- 1:4
rownames(trial) <- c("a", "b", "c", "d")
saveRDS(trial, "trial.rds")
saveRDS(list(1, 2), "list.rds")
