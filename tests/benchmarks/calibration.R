# mgcv's side of calibration.py: Rscript calibration.R FOLDER TASK FORMULA FAMILY [TERM...]
# For each draw it writes a row, which depends on the task:
#   tests   the terms' p-values
#   band    the simultaneous critical value, estimates and standard errors, for one grid or for
#           the contrast between two
#   effect  a term's p-value, with its estimates and standard errors at the rows
#   nested  the p-value of an added term, and the change in AIC
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
terms <- arguments[-(1:4)]
read <- function(name) read.csv(file.path(folder, name), stringsAsFactors = TRUE)
set.seed(0)

band <- function(fit) {
  X <- predict(fit, read("a.csv"), type = "lpmatrix")
  if (file.exists(file.path(folder, "b.csv"))) X <- X - predict(fit, read("b.csv"), type = "lpmatrix")
  V <- vcov(fit)
  se <- sqrt(rowSums((X %*% V) * X))
  errors <- abs(rmvn(2000, rep(0, ncol(X)), V) %*% t(X / se))
  largest <- errors[cbind(seq_len(nrow(errors)), max.col(errors, "first"))]
  c(quantile(largest, 0.95), X %*% coef(fit), se)
}

fitted_to <- function(data, formula = arguments[3]) {
  gam(as.formula(formula), arguments[4], data, method = "REML")
}

one <- switch(arguments[2],
  tests = function(data) summary(fitted_to(data))$s.table[terms, "p-value"],
  band = function(data) band(fitted_to(data)),
  effect = function(data) {
    fit <- suppressWarnings(fitted_to(data))
    found <- predict(fit, type = "terms", se.fit = TRUE)
    c(summary(fit)$s.table[terms, "p-value"], found$fit[, terms], found$se.fit[, terms])
  },
  nested = function(data) {
    larger <- fitted_to(data, paste(arguments[3], "+", terms))
    c(tail(summary(larger)$s.table[, "p-value"], 1), AIC(larger) - AIC(fitted_to(data)))
  }
)

draws <- read("draws.csv")
rows <- do.call(rbind, lapply(split(draws, draws$run), one))
write.table(rows, file.path(folder, "mgcv.csv"), sep = ",", row.names = FALSE, col.names = FALSE)
