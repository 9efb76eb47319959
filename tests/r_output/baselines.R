# Writes baselines.json, with coxph, survfit and cox.zph on survival.csv. Run from this folder.
library(survival)
d <- read.csv("survival.csv")
d$years <- (40.1 * d$w + d$stop / 10) - (40.1 * d$w)
d$entry <- (50.3 * d$w + d$start / 10) - (50.3 * d$w)
numbers <- function(x) paste0("[", paste(sprintf("%.12g", x), collapse = ", "), "]")
fitted <- function(formula) coxph(as.formula(formula), d, eps = 1e-12, toler.chol = 1e-13)
curve <- function(fit, times, ...) {
  found <- summary(survfit(fit, ..., conf.type = "log-log"), times = times)
  c(found$surv, found$lower)
}
times <- c(3, 8, 15)
by_site <- fitted("Surv(stop, event) ~ x + g * strata(site)")
rounded <- fitted("Surv(entry, years, event) ~ x + z")
changing <- fitted("Surv(start, stop, event) ~ x + z")
history <- data.frame(start = c(0, 4, 9), stop = c(4, 9, 20), event = 0, x = c(-1, 1, 0), z = 1:3, id = 1)
shifted <- fitted("Surv(stop, event) ~ offset(x)")
fields <- list(
  by_site = c(coef(by_site), sqrt(diag(vcov(by_site)))),
  rounded = coef(rounded),
  rounded_curve = curve(rounded, times / 10 + 1e-9, d[1, ]),
  null = curve(fitted("Surv(stop, event) ~ 1"), times),
  null_strata = curve(fitted("Surv(start, stop, event) ~ strata(site)"), times),
  offset_llf = shifted$loglik,
  history = summary(survfit(changing, history, id = id, conf.type = "log-log"), times = times)[c("surv", "lower")],
  schoenfeld = resid(changing, "schoenfeld")[, "x"]
)
lines <- paste0('"', names(fields), '": ', lapply(fields, function(x) numbers(unlist(x))))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "baselines.json")
