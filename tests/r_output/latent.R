# Simulate series with a latent AR(1) process, and write glmmTMB's fits: Rscript latent.R
library(glmmTMB)
set.seed(2)
d <- data.frame(g = rep(1:8, each = 40), x = round(rexp(320), 3))
d$t <- ave(sample(c(1, 1, 1, 2, 3), 320, TRUE), d$g, FUN = cumsum)
noise <- function(t) 0.6 * drop(rnorm(length(t)) %*% chol(0.75^abs(outer(t, t, "-"))))
eta <- 0.3 * d$x + ave(d$t, d$g, FUN = noise) + rnorm(8, 0, 0.7)[d$g]
d$poisson <- rpois(320, exp(1 + eta))
d$negativebinomial <- rnbinom(320, mu = exp(1.5 + eta), size = 5)
d$trials <- sample(5:30, 320, TRUE)
d$binomial <- rbinom(320, d$trials, plogis(eta - 0.5))
d$gamma <- signif(rgamma(320, 6, 6 / exp(eta)), 5)
d$gaussian <- round(eta + rnorm(320, 0, 0.4), 4)
d$inflated <- rpois(320, exp(2 + eta)) * rbinom(320, 1, 0.8)
write.csv(d, "latent_data.csv", row.names = FALSE)

d$g <- factor(d$g)
d$time <- numFactor(d$t)
numbers <- function(x) paste0("[", paste(signif(x, 7), collapse = ", "), "]")
case <- function(name, family, terms = "x", response = name, ...) {
  formula <- as.formula(paste(response, "~", terms, "+ ou(time + 0 | g)"))
  fit <- glmmTMB(formula, d, family, ...)
  theta <- tail(getME(fit, "theta"), 2)
  sprintf(
    '{"name": "%s", "terms": "%s", "params": %s, "bse": %s, "process": %s, "loglik": %.4f}',
    name, terms, numbers(fixef(fit)$cond), numbers(sqrt(diag(vcov(fit)$cond))),
    numbers(exp(c(-exp(theta[2]), 2 * theta[1]))), logLik(fit)
  )
}
cases <- c(
  case("poisson", poisson), case("negativebinomial", nbinom2), case("gamma", Gamma("log")),
  case("binomial", binomial, response = "cbind(binomial, trials - binomial)"),
  case("gaussian", gaussian, "x + (1 | g)"), case("poisson", poisson, "x + (1 | g)"),
  case("inflated", poisson, "x + (1 | g)", ziformula = ~1)
)
writeLines(c("[", paste(cases, collapse = ",\n"), "]"), "glmmTMB.json")
