# Writes survival.csv and survival.json, with coxph on simulated data. Run from this folder.
library(survival)
set.seed(1)
n <- 150
d <- data.frame(x = round(rnorm(n), 3), z = round(rexp(n), 3), g = rep(c("a", "b", "c"), 50),
                site = rep(1:2, 75), w = round(runif(n, 0.5, 2), 2), start = rpois(n, 2))
d$stop <- d$start + ceiling(rexp(n, 0.15 * exp(0.6 * d$x - 0.3 * d$z + 0.5 * (d$g == "b"))))
d$event <- rbinom(n, 1, 0.75)
write.csv(d, "survival.csv", row.names = FALSE)

formulas <- c("Surv(stop, event) ~ x + z + g", "Surv(start, stop, event) ~ x * g + offset(z)",
              "Surv(start, stop, event) ~ x + z + strata(site)")
numbers <- function(x) paste0("[", paste(sprintf("%.12g", x), collapse = ", "), "]")
cases <- c()
for (formula in formulas) for (weighted in c(FALSE, TRUE)) {
  d$k <- if (weighted) d$w else 1
  fit <- coxph(as.formula(formula), d, weights = k, robust = FALSE, eps = 1e-12, toler.chol = 1e-13)
  curve <- summary(survfit(fit, d[1, ], conf.type = "log-log"), times = c(3, 8, 15))
  fields <- list(params = coef(fit), bse = sqrt(diag(vcov(fit))), llf = fit$loglik[2],
                 resid = resid(fit)[1:20], survival = curve$surv, ci_lower = curve$lower)
  cases <- c(cases, sprintf('{"formula": "%s", "weighted": %s, %s}', formula, tolower(weighted),
                            paste0('"', names(fields), '": ', lapply(fields, numbers), collapse = ", ")))
}
writeLines(c("[", paste(cases, collapse = ",\n"), "]"), "survival.json")
