# Mixed models by lme4::lmer, on simulated data. Run in this folder: Rscript random_effects.R
suppressMessages(library(lme4))
set.seed(1977)

n <- 150
data <- data.frame(g = sample(12, n, TRUE), h = sample(6, n, TRUE), part = sample(3, n, TRUE),
                   x = round(runif(n, -1, 2), 3), weight = round(runif(n, 0.5, 2), 2))
data$y <- round(with(data, 2 + x + rnorm(12)[g] + rnorm(12, sd = 0.6)[g] * x + rnorm(6)[h] +
                       rnorm(36, sd = 0.7)[3 * g - part + 1] + rnorm(n, sd = 0.5)), 4)
write.csv(data, "random_effects_data.csv", row.names = FALSE)

# `groups` lists lme4's variances in the order of our terms.
fit <- function(formula, theirs, groups, weighted = FALSE) {
  do.call(rbind, lapply(c("reml", "ml"), function(method) {
    data$w <- if (weighted) data$weight else 1
    found <- lmer(as.formula(theirs), data, REML = method == "reml", weights = w,
                  control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-8)))
    variances <- as.data.frame(VarCorr(found))
    values <- list(variances = variances$vcov[match(groups, variances$grp)], scale = sigma(found)^2,
                   params = fixef(found), bse = sqrt(diag(as.matrix(vcov(found)))),
                   fittedvalues = fitted(found)[1:6])
    data.frame(formula, method, weighted, name = rep(names(values), lengths(values)),
               value = signif(unlist(values), 7))
  }))
}
write.csv(rbind(
  fit("y ~ x + re(g)", "y ~ x + (1 | g)", "g"),
  fit("y ~ x + re(g) + re(g):x", "y ~ x + (1 | g) + (0 + x | g)", c("g", "g.1")),
  fit("y ~ x + re(g) + re(h)", "y ~ x + (1 | g) + (1 | h)", c("g", "h")),
  fit("y ~ x + re(g) + re(h)", "y ~ x + (1 | g) + (1 | h)", c("g", "h"), weighted = TRUE),
  fit("y ~ x + re(g) + re(g):re(part)", "y ~ x + (1 | g) + (1 | g:part)", c("g", "g:part"))
), "random_effects_lme4.csv", row.names = FALSE)
