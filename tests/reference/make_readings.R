# Writes readings.json and replicates.csv: how R reads gaps, levels, Surv(), clusters and designs.
# It takes studies.csv. Run it in this folder with: Rscript make_readings.R
suppressMessages({
  library(survival); library(mgcv); library(survey); library(sandwich); library(nlme)
  library(jsonlite)
})
d <- read.csv("studies.csv")
d$flag <- d$a > 0
d$holed <- ifelse(d$o < 0.1, NA, d$x)
d$dose <- 10 * d$h
d$ill <- ifelse(d$case == 1, "yes", "no")
d$shifted <- d$a + 1.5 * (d$g == "q")
d$t <- seq_len(nrow(d))
keep <- function(fit, v = vcov(fit), ...) list(coef = unname(coef(fit)), se = unname(sqrt(diag(v))), ...)
out <- list()

for (terms in c("I(holed > 0)", "I(holed > 0 | a > 0)", "I(holed > 0 & a > 0)", "flag:x", "0 + flag + x",
                "x + flag:x", "flag:g", 'relevel(factor(dose), ref = 3)', 'relevel(factor(dose), ref = "20")')) {
  fit <- lm(as.formula(paste("y ~", terms)), d)
  out$linear[[terms]] <- list(n = nobs(fit), rank = fit$rank, deviance = deviance(fit), first = unname(coef(fit)[1]))
}
out$relevelled <- keep(glm(relevel(factor(ill), ref = "yes") ~ x, binomial, d, epsilon = 1e-12))
fit <- gam(y ~ g + s(shifted, by = g, bs = "ps", k = 12), data = transform(d, g = factor(g)), method = "REML")
out$by <- list(coef = unname(coef(fit)[1:3]), se = unname(sqrt(diag(vcov(fit)))[1:3]))

fit <- lm(y ~ x + a, d)
out$two_way <- keep(fit, vcovCL(fit, ~ set + stratum, type = "HC1", multi0 = FALSE))
out$three_way <- keep(fit, vcovCL(fit, ~ set + stratum + time, type = "HC1", multi0 = FALSE))
set.seed(3)
noise <- as.numeric(arima.sim(list(ar = 0.7), nrow(d)))
out$noise <- noise
fit <- gls(I(x + noise) ~ x, transform(d, noise = noise)[d$o < 0.3, ], correlation = corAR1(form = ~t))
out$gaps <- keep(fit, rho = unname(coef(fit$modelStruct$corStruct, unconstrained = FALSE)))

out$weighted <- keep(coxph(Surv(time, event) ~ x + a, d, weights = o + 0.5))
out$whole_weights <- keep(coxph(Surv(time, event) ~ x + a, d, weights = w))
fit <- coxph(Surv(time, event) ~ x + a + cluster(set), d)
out$clustered <- keep(fit, bic = BIC(fit))
fit <- coxph(Surv((a + 50 + time / 10) - (a + 50), event) ~ x, d)
out$tied <- keep(fit, survival = summary(survfit(fit, data.frame(x = 0)), times = 0.3 + 1e-9)$surv)
fit <- survreg(Surv(time, event + 1, type = "left") ~ x, d)
out$left <- list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))[1:2]))

out$fpc <- keep(svyglm(y ~ x, svydesign(~psu, strata = ~stratum, fpc = ~size, data = d, nest = TRUE)))
d$pair <- (d$t - 1) %/% 40
d$half <- d$t %% 2
paired <- svydesign(~half, strata = ~pair, weights = ~pw, data = d, nest = TRUE)
factors <- function(...) weights(as.svrepdesign(...), "analysis") / d$pw
signs <- hadamard(15) * 2 - 1
turn <- 2 + d$t %% 14
made <- list(
  BRR = factors(paired, type = "BRR"), Fay = factors(paired, type = "Fay", fay.rho = 0.3),
  JK1 = factors(svydesign(~pair, weights = ~pw, data = d), type = "JK1"),
  bootstrap = factors(paired, type = "subbootstrap", replicates = 12),
  plain = factors(paired, type = "bootstrap", replicates = 12),
  JK2 = sapply(0:11, function(h) ifelse(d$pair == h, 2 * d$half, 1)),
  SDR = 1 + (signs[turn, ] - signs[turn + 1, ]) / sqrt(8)
)
made$negative <- made$SDR
made$negative[c(5, 77), 2:3] <- -0.4
for (name in names(made)) {
  count <- ncol(made[[name]])
  colnames(made[[name]]) <- paste0(name, "_", seq_len(count))
  if (name == "plain") next
  settings <- switch(name,
    Fay = list(type = "Fay", rho = 0.3), BRR = list(type = "BRR"), JK1 = list(type = "JK1", scale = 11 / 12),
    bootstrap = list(type = "bootstrap"),
    JK2 = list(type = "other", scale = 1, rscales = rep(1, count), mse = TRUE),
    list(type = "other", scale = 4 / count, rscales = rep(1, count), mse = TRUE))
  design <- do.call(svrepdesign, c(list(data = d, repweights = made[[name]] * d$pw, weights = ~pw), settings))
  slopes <- withReplicates(design, function(w, data) {
    X <- cbind(1, data$x)
    drop(solve(crossprod(X, w * X), crossprod(X, w * data$y)))
  })
  out$replicates[[name]] <- unname(SE(slopes))
}
write.csv(round(do.call(cbind, made), 6), "replicates.csv", row.names = FALSE)
write_json(out, "readings.json", digits = 10, auto_unbox = TRUE)
