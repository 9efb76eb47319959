# Thin plates by fields::Tps, on simulated data. Run in this folder: Rscript surfaces.R
suppressMessages(library(fields))
set.seed(1987)

sites <- matrix(round(runif(3 * 70), 4), ncol = 3) %*% diag(c(1, 3, 2))
data <- setNames(data.frame(sites[c(1:70, 1:20), ]), c("u", "v", "w"))
data$follows <- round(rnorm(70), 4)[c(1:70, 1:20)]
data$weight <- round(runif(90, 0.5, 2), 2)
data$y <- round(with(data, sin(6 * u) + cos(2 * v) * w + 0.3 * follows + rnorm(90, sd = 0.2)), 4)
write.csv(data, "surfaces_data.csv", row.names = FALSE)

# Tps is fitted to the distinct sites, as its own GCV treats replicates differently.
data <- data[1:70, ]
fit <- function(formula, columns, m, covariate = NULL, weights = rep(1, 70)) {
  x <- as.matrix(data[columns])
  found <- Tps(x, data$y, m = m, Z = covariate, weights = weights, scale.type = "unscaled",
               method = "GCV", give.warnings = FALSE)
  # Tps stops its search early, so refine it on its own criterion.
  best <- optimize(function(l) Krig.fgcv(exp(l), found), log(found$lambda) + c(-1, 1), tol = 1e-9)
  lambda <- exp(best$minimum)
  data.frame(formula, weighted = any(weights != 1), score = signif(best$objective, 9),
             lambda = signif(lambda, 7), trace = signif(Krig.ftrace(lambda, found$matrices$D), 7),
             row = 0:9,
             shifted = signif(predict(found, x[1:10, , drop = FALSE] + 0.05, lambda = lambda,
                                      Z = if (!is.null(covariate)) cbind(covariate[1:10])), 7))
}
write.csv(rbind(
  fit("y ~ tp(u)", "u", 2),
  fit("y ~ tp(u, v)", c("u", "v"), 2),
  fit("y ~ tp(u, v)", c("u", "v"), 2, weights = data$weight),
  fit("y ~ tp(u, v, m=3)", c("u", "v"), 3),
  fit("y ~ tp(u, v) + follows", c("u", "v"), 2, covariate = data$follows),
  fit("y ~ tp(u, v, w)", c("u", "v", "w"), 2),
  fit("y ~ tp(u, v, w, m=3)", c("u", "v", "w"), 3)
), "surfaces_fields.csv", row.names = FALSE)
