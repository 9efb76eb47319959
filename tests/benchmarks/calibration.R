# mgcv's side of calibration.py: Rscript calibration.R FOLDER FORMULA FAMILY [TERM...]
# With terms it writes their p-values. Without, it writes estimates, standard errors and the
# simultaneous critical value for the contrast between two grids, or for one grid.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
terms <- arguments[-(1:3)]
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

one <- function(data) {
  fit <- gam(as.formula(arguments[2]), arguments[3], data, method = "REML")
  if (length(terms)) summary(fit)$s.table[terms, "p-value"] else band(fit)
}

draws <- read("draws.csv")
rows <- do.call(rbind, lapply(split(draws, draws$run), one))
write.table(rows, file.path(folder, "mgcv.csv"), sep = ",", row.names = FALSE, col.names = FALSE)
