# Simulate series with AR(1) errors, and write nlme's fits of them: Rscript correlated.R
library(nlme)
set.seed(1)
d <- data.frame(g = rep(1:12, each = 20), x = round(runif(240), 4))
d$step <- ave(sample(c(1, 1, 1, 2, 4), 240, TRUE), d$g, FUN = cumsum)
d$time <- ave(round(rexp(240) + 0.01, 3), d$g, FUN = cumsum)
noise <- function(t, rho) drop(rnorm(length(t)) %*% chol(rho^abs(outer(t, t, "-"))))
d$a <- round(2 * d$x + ave(d$step, d$g, FUN = function(t) noise(t, 0.6)) + rnorm(12)[d$g], 4)
d$b <- round(2 * d$x + ave(d$time, d$g, FUN = function(t) noise(t, 0.5)), 4)
write.csv(d, "correlated_data.csv", row.names = FALSE)

numbers <- function(x) paste0("[", paste(signif(x, 8), collapse = ", "), "]")
case <- function(name, formula, time, fit) {
  found <- intervals(fit)
  params <- if (inherits(fit, "lme")) fixef(fit) else coef(fit)
  sprintf(
    '{"name": "%s", "formula": "%s", "time": "%s", "method": "%s", "params": %s, "rho": %s, "scale": %s}',
    name, formula, time, fit$method, numbers(params), numbers(found$corStruct[c(2, 1, 3)]),
    numbers(found$sigma[c(2, 1, 3)]^2)
  )
}
steps <- corAR1(form = ~ step | g)
cases <- c(
  case("gls", "a ~ x", "step", gls(a ~ x, d, steps)),
  case("gls by ML", "a ~ x", "step", gls(a ~ x, d, steps, method = "ML")),
  case("lme", "a ~ x + re(g)", "step", lme(a ~ x, d, ~ 1 | g, steps)),
  case("continuous time", "b ~ x", "time", gls(b ~ x, d, corCAR1(form = ~ time | g)))
)
writeLines(c("[", paste(cases, collapse = ",\n"), "]"), "nlme.json")
