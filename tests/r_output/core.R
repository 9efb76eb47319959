# Simulate simulated.csv, and write what gss and mgcv make of it to gss.json and mgcv.json.
# Run in this folder: Rscript core.R
library(gss)
library(mgcv)

set.seed(2) # gss stops with an error on some draws
n <- 150
d <- data.frame(x = runif(n), z = runif(n), w = runif(n, 0.5, 2), g = sample(letters[1:4], n, TRUE))
f <- sin(5 * d$x) + cos(6 * d$z) * d$x + (d$g > "b") * sin(4 * d$x)
d$y <- f + rnorm(n, sd = 0.3)
eta <- sin(5 * d$x) + cos(6 * d$z)
d$count <- rpois(n, d$w * exp(1 + eta))
d$spread <- rnbinom(n, mu = exp(2 + eta), size = 3)
d$hits <- rbinom(n, 5, plogis(eta))
d$binary <- rbinom(n, 1, plogis(2 * eta))
d$size <- rgamma(n, shape = 4, scale = exp(eta / 2) / 4)
d[-4] <- signif(d[-4], 6)
write.csv(d, "simulated.csv", row.names = FALSE, quote = FALSE)
d$g <- factor(d$g)
d$o <- ordered(d$g)

json <- function(cases, path) {
  value <- function(v) {
    if (is.character(v)) return(sprintf('"%s"', v))
    if (length(v) == 1) return(signif(v, 9))
    sprintf("[%s]", paste(signif(v, 7), collapse = ", "))
  }
  object <- function(case) {
    sprintf("{%s}", paste0('"', names(case), '": ', sapply(case, value), collapse = ", "))
  }
  writeLines(c("[", paste(sapply(cases, object), collapse = ",\n"), "]"), path)
}

gss_case <- function(name, formula, term, method, include, fit, ...) {
  p <- predict(fit, d[1:12, ], se.fit = TRUE, include = include)
  list(name = name, formula = formula, term = term, method = method, score = fit$score,
       scale = fit$varht, mean = p$fit, se = p$se.fit, ...)
}
exact <- function(...) ssanova0(..., data = d, maxiter = 100)
json(list(
  gss_case("interaction", "y ~ s(x) * s(z)", "s(x, z)", "reml", "x:z", exact(y ~ x * z, method = "m")),
  gss_case("additive", "y ~ s(x) + s(z)", "s(z)", "gcv", "z", exact(y ~ x + z, method = "v")),
  gss_case("ordinal", "y ~ s(x) + s(o)", "s(x)", "reml", "x", exact(y ~ x + o, method = "m")),
  gss_case("linear", "y ~ s(x, m=1) + s(z, period=1)", "s(z)", "reml", "z",
           exact(y ~ x + z, method = "m", type = list(x = "linear", z = list("per", c(0, 1)))))
), "gss.json")

mgcv_case <- function(name, formula, method, left, family) {
  model <- as.formula(paste(left, 's(x, bs = "cr", k = 40) + s(z, bs = "cr", k = 40)'))
  fit <- gam(model, family = family, data = d, method = if (method == "reml") "REML" else "GCV.Cp")
  p <- predict(fit, d[1:25, ], se.fit = TRUE, type = "response")
  size <- if (is.null(fit$family$getTheta)) Inf else fit$family$getTheta(TRUE)
  list(name = name, formula = paste(formula, "s(x) + s(z)"), method = method, scale = fit$sig2,
       dispersion = 1 / size, mean = p$fit, se = p$se.fit)
}
json(list(
  mgcv_case("poisson", "count ~ offset(np.log(w)) +", "reml", "count ~ offset(log(w)) +", poisson),
  mgcv_case("poisson", "count ~ offset(np.log(w)) +", "ubre", "count ~ offset(log(w)) +", poisson),
  mgcv_case("binomial", "binary ~", "reml", "binary ~", binomial),
  mgcv_case("binomial", "hits + I(5 - hits) ~", "ubre", "cbind(hits, 5 - hits) ~", binomial),
  mgcv_case("probit", "binary ~", "reml", "binary ~", binomial("probit")),
  mgcv_case("cloglog", "hits + I(5 - hits) ~", "reml", "cbind(hits, 5 - hits) ~", binomial("cloglog")),
  mgcv_case("gamma", "size ~", "reml", "size ~", Gamma("log")),
  mgcv_case("gamma", "size ~", "gcv", "size ~", Gamma("log")),
  mgcv_case("inverse gamma", "size ~", "reml", "size ~", Gamma("inverse")),
  mgcv_case("log gaussian", "size ~", "reml", "size ~", gaussian("log")),
  mgcv_case("sqrt poisson", "count ~", "reml", "count ~", poisson("sqrt")),
  mgcv_case("negative binomial", "spread ~", "reml", "spread ~", nb())
), "mgcv.json")
