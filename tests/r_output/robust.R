# Writes robust.csv and robust.json, with sandwich, survey and coxph on simulated data. Run from
# this folder.
library(sandwich)
library(survey)
set.seed(1)
n <- 240
d <- data.frame(x = round(rexp(n), 3), arm = rep(c("a", "b", "c"), 80), site = rep(1:2, 120),
                g = sample(25, n, TRUE, (1:25)^0.7), w = round(rlnorm(n, 4, 1), 1), start = rpois(n, 2))
eta <- 0.4 * d$x + 0.5 * (d$arm == "b") + rnorm(25, 0, 0.6)[d$g] - 0.5
d$y <- round(eta + rnorm(n) * (0.5 + d$x), 3)
d$hit <- rbinom(n, 1, plogis(eta))
d$count <- rpois(n, exp(eta))
d$amount <- round(rgamma(n, 2, 2 / exp(eta)), 4) + 0.001
d$grade <- findInterval(eta + rlogis(n), c(-1, 0, 1.2))
d$stop <- d$start + ceiling(rexp(n, 0.15 * exp(eta)))
d$event <- rbinom(n, 1, 0.75)
write.csv(d, "robust.csv", row.names = FALSE)

cases <- list()
add <- function(formula, family, sampled, clustered, params, V) {
  cases[[length(cases) + 1]] <<- list(formula = formula, family = family, sampled = sampled,
    clustered = clustered, params = unname(params), bse = unname(sqrt(diag(V))))
}
families <- list(gaussian = gaussian(), binomial = quasibinomial(), poisson = quasipoisson(),
                 gamma = Gamma("log"))
responses <- c(gaussian = "y", binomial = "hit", poisson = "count", gamma = "amount")
for (clustered in c(FALSE, TRUE)) {
  d$unit <- if (clustered) d$g else 1:n
  design <- svydesign(~unit, weights = ~w, data = d)
  for (name in names(families)) {
    formula <- paste(responses[name], "~ x + arm")
    exact <- glm.control(1e-13, 200)
    fit <- glm(as.formula(formula), families[[name]], d, control = exact)
    add(formula, name, FALSE, clustered, coef(fit), vcovCL(fit, d$unit, type = "HC0"))
    fit <- svyglm(as.formula(formula), design, family = families[[name]], control = exact)
    add(formula, name, TRUE, clustered, coef(fit), vcov(fit))
  }
  fit <- svyolr(factor(grade) ~ x + arm, design, control = list(reltol = 1e-14))
  add("grade ~ x + arm", "ordinal", TRUE, clustered, coef(fit)[1:3], vcov(fit)[1:3, 1:3])
  for (formula in c("Surv(stop, event) ~ x + arm", "Surv(start, stop, event) ~ x + arm + strata(site)"))
    for (sampled in c(FALSE, TRUE)) {
      d$k <- if (sampled) d$w else 1
      fit <- coxph(as.formula(formula), d, weights = k, cluster = unit, robust = TRUE, eps = 1e-11)
      add(formula, "cox", sampled, clustered, coef(fit), vcov(fit))
    }
}
lines <- sapply(cases, jsonlite::toJSON, auto_unbox = TRUE, digits = I(10))
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "robust.json")
