# Risks, competing risks and effects that change with time, by survival and riskRegression.
# Run from this folder: Rscript make_cohorts.R
suppressMessages({library(survival); library(riskRegression); library(data.table); library(jsonlite)})
set.seed(41)
n <- 600
d <- data.frame(x = round(rnorm(n), 3), z = round(rnorm(n), 3), g = sample(c("p", "q"), n, TRUE),
                id = rep(1:120, each = 5), w = sample(1:3, n, TRUE))
d$arm <- ifelse(runif(n) < plogis(d$x), "new", "old")
shape <- exp(0.25 * tanh(d$x))
first <- 9 * (rexp(n) / exp(0.6 * d$x - 0.5 * (d$arm == "new") + 0.4 * (d$g == "q")))^(1 / shape)
second <- rexp(n, exp(0.5 * d$z - 0.3 * d$x) / 15)
end <- runif(n, 2, 18)
d$time <- signif(pmin(first, second, end), 7)
d$status <- ifelse(first <= pmin(second, end), 1, ifelse(second < end, 2, 0))
d$month <- ceiling(4 * d$time) / 4
d$entry <- signif(d$time * runif(n, 0, 0.6) * rbinom(n, 1, 0.5), 4)
write.csv(d, "cohorts.csv", row.names = FALSE)
d$cause <- factor(d$status, 0:2, c("censored", "relapse", "death"))
d$arm <- factor(d$arm)
d$g <- factor(d$g)
d$row <- seq_len(n)
times <- c(2, 5, 9)
new <- d[1:3, ]
out <- list()

standardized <- function(fit, ...) {
  found <- ate(fit, data = d, treatment = "arm", times = times, verbose = FALSE, ...)
  list(risks = found$meanRisk[, c("treatment", "time", "estimate", "se")],
       differences = found$diffRisk[, c("time", "estimate", "se")],
       ratios = found$ratioRisk[, c("time", "estimate", "se")])
}
out$ate <- list(
  "Surv(time, status == 1) ~ arm + x + z" =
    standardized(coxph(Surv(time, status == 1) ~ arm + x + z, d, x = TRUE)),
  "Surv(month, status == 1) ~ arm + x" =
    standardized(coxph(Surv(month, status == 1) ~ arm + x, d, x = TRUE)),
  # With ties and strata together, ate's errors are up to 9% below the jackknife's.
  "Surv(time, status == 1) ~ arm * x + strata(g)" =
    standardized(coxph(Surv(time, status == 1) ~ arm * x + strata(g), d, x = TRUE)),
  "Surv(time, status == 1) ~ x + strata(arm)" =
    standardized(coxph(Surv(time, status == 1) ~ x + strata(arm), d, x = TRUE)),
  "Surv(time, cause) ~ arm + x + z" =
    standardized(CSC(Hist(time, status) ~ arm + x + z, d), cause = 1))

incidence <- function(formula) {
  fit <- coxph(as.formula(formula), d, id = row, ties = "breslow")
  states <- summary(survfit(fit, new), times = times)$pstate
  list(coef = unname(coef(fit)), relapse = t(states[, , 2]), death = t(states[, , 3]))
}
formulas <- c("Surv(time, cause) ~ arm + x + z", "Surv(month, cause) ~ x + z",
              "Surv(entry, time, cause) ~ x + z")
out$incidence <- sapply(formulas, incidence, simplify = FALSE)

fit <- coxph(Surv(time, status == 1) ~ arm + x + z, d)
area <- function(rows) mean(summary(survfit(fit, rows), rmean = 9)$table[, "rmean"])
out$rmst <- area(transform(d, arm = "old")) - area(transform(d, arm = "new"))

varying <- function(fit) list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))
by_log <- function(x, t, ...) x * log(t)
out$varying <- list(
  "Surv(time, status == 1) ~ x + z + x:log(time)" =
    varying(coxph(Surv(time, status == 1) ~ x + z + tt(x), d, tt = by_log)),
  "Surv(month, status == 1) ~ x + z + x:month + strata(g)" =
    varying(coxph(Surv(month, status == 1) ~ x + z + tt(x) + strata(g), d, tt = function(x, t, ...) x * t)),
  "Surv(time, status == 1) ~ x + I(x * (time > 3))" =
    varying(coxph(Surv(time, status == 1) ~ x + tt(x), d, tt = function(x, t, ...) x * (t > 3))),
  "Surv(entry, time, status == 1) ~ x + x:log(time)" =
    varying(coxph(Surv(entry, time, status == 1) ~ x + tt(x), d, tt = by_log)))
split <- survSplit(Surv(time, status == 1) ~ x + id, d, cut = d$time[d$status == 1], event = "event")
out$varying[["Surv(time, status == 1) ~ x + x:log(time) + cluster(id)"]] <-
  varying(coxph(Surv(tstart, time, event) ~ x + x:log(time), split, cluster = id))
write_json(out, "cohorts.json", digits = 9, auto_unbox = TRUE)
