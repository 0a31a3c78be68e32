# Regenerate R's answers: Rscript tests/reference/generate.R [topic ...]
# Each topic is a script beside this one that leaves its results in `answers`.
suppressPackageStartupMessages({ library(survival); library(jsonlite) })
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))

# A bundled data set with the columns that tests/support/reference.py adds, and the same names for times.
prepared <- function(name) {
  d <- read.csv(file.path(here, "..", "..", "survproc", "datasets", paste0(name, ".csv")))
  if (name == "veteran") d$celltype <- factor(d$celltype, c("squamous", "smallcell", "adeno", "large"))
  if (name == "kidney") d$disease <- factor(d$disease, c("Other", "GN", "AN", "PKD"))
  if (name == "pbc") { d$status <- d$death; d$sex <- factor(d$sex, c("m", "f")) }
  if (name == "springs") { d$time <- d$cycles; d$status <- d$failed }
  i <- seq_len(nrow(d))
  if (is.null(d$start)) {
    d$start <- floor(d$time * (3 * i) %% 7 / 10); if (name != "kidney") d$id <- i %/% 3
  } else {
    d$time <- d$stop; d$status <- d$event
  }
  transform(d, whole = 1 + i %% 3, fractional = 0.5 + (7 * i) %% 10 / 6, shift = sin(i) / 3,
            half = (i %/% 2) %% 2, third = (i %/% 5) %% 3)
}

# Every row counts towards this fingerprint of a column, which keeps the stored answers small.
fingerprint <- function(values) {
  values <- as.matrix(values)
  unname(drop(crossprod(values, 2 + cos(seq_len(nrow(values))^2))))
}
response <- function(entry) if (entry) "Surv(start, time, status)" else "Surv(time, status)"
weight_column <- function(d, name) if (name == "none") rep(1, nrow(d)) else d[[name]]
each_row <- function(grid, f) lapply(seq_len(nrow(grid)), function(i) {
  case <- as.list(grid[i, , drop = FALSE])
  c(list(case = case), f(case))
})
cases <- function(...) expand.grid(..., stringsAsFactors = FALSE)

topics <- commandArgs(trailingOnly = TRUE)
if (!length(topics)) topics <- setdiff(sub("\\.R$", "", list.files(here, "\\.R$")), "generate")
for (topic in topics) {
  source(file.path(here, paste0(topic, ".R")))
  sections <- sapply(answers, function(section) {
    rows <- sapply(section, toJSON, digits = I(13), auto_unbox = TRUE, na = "null")
    paste0("[\n", paste(rows, collapse = ",\n"), "\n]")
  })
  body <- paste0('"', names(answers), '": ', sections, collapse = ",\n")
  writeLines(c("{", body, "}"), file.path(here, paste0(topic, ".json")))
}
