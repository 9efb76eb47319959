# Simulate data, and record gss's cosine diagnostics and projection ratios for them.
# Run in this folder: Rscript diagnostics.R
library(gss)
set.seed(1)
n <- 200
data <- data.frame(x1 = runif(n), x2 = runif(n), x3 = runif(n), z = rnorm(n), w = runif(n, 0.5, 2))
data$x3 <- 0.6 * data$x1 + 0.4 * data$x3
data$y <- with(data, sin(6 * x1) + cos(5 * x2) + 2 * sin(4 * x1 * x2) + sin(7 * x3) + z / 3 + rnorm(n) / sqrt(w) / 4)
data <- round(data, 4)
write.csv(data, "diagnostics_data.csv", row.names = FALSE)

fit <- function(...) ssanova(y ~ x1 * x2 + x3, partial = ~z, data = data, weights = w, method = "m", ...)
found <- summary(fit(id.basis = 1:n), diagnostics = TRUE)
table <- data.frame(
  pi = c(found$pi, NA, NA, NA), kappa = c(found$kappa, NA, NA, NA), t(found$cosines),
  row.names = colnames(found$cosines)
)
write.csv(signif(table, 6), "diagnostics.csv")

# The ratio depends on gss's random knots, so record its range over ten sets of them.
kept <- c("x1 x2 x3 z", "x1 x2 x1:x2 z", "x1 x2 x1:x2 x3", "x1 x2", "x2", "x3 z")
ratios <- sapply(1:10, function(seed) {
  fitted <- fit(seed = seed)
  sapply(strsplit(kept, " "), function(terms) project(fitted, terms)$ratio)
})
write.csv(
  data.frame(kept, low = signif(apply(ratios, 1, min), 4), high = signif(apply(ratios, 1, max), 4)),
  "projection.csv", row.names = FALSE
)
