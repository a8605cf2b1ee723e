# Writes studies.csv and studies.json: cohorts, matched sets, responses, surveys and imputations.
# Run it in this folder with: Rscript make_studies.R
suppressMessages({
  library(survival); library(gnm); library(MASS); library(pscl); library(mgcv)
  library(survey); library(mice); library(splines); library(jsonlite)
})
set.seed(7)
n <- 480
d <- data.frame(x = rnorm(n), a = runif(n, -2, 2), g = sample(c("p", "q", "r"), n, TRUE))
d$w <- sample(c(1, 2, 3), n, TRUE)
d$o <- runif(n, 0, 0.5)
eta <- 0.5 * d$x + sin(1.5 * d$a) + 0.4 * (d$g == "q")
life <- rweibull(n, 1.3, 6 * exp(-eta / 1.3))
end <- runif(n, 2, 14)
d$start <- sample(0:2, n, TRUE)
d$time <- ceiling(pmin(life, end))
d$stop <- d$start + d$time
d$event <- as.integer(life < end)
d$h <- rep(1:3, length.out = n)
d$set <- sample(rep(1:96, 5))
d$case <- rbinom(n, 1, plogis(eta - 0.7))
d$count <- rnbinom(n, mu = exp(0.8 + 0.6 * eta), size = 3) * rbinom(n, 1, plogis(1 - 0.8 * d$x))
d$rating <- findInterval(1.5 * eta + rlogis(n), c(-1, 0.3, 1.8)) + 1
d$y <- eta + rnorm(n, 0, exp(0.3 * d$a - 0.5))
d$wild <- eta + 0.5 * rt(n, 4)
d$positive <- rgamma(n, shape = exp(1.5 - 0.4 * d$a), scale = exp(0.5 * eta - 1.5 + 0.4 * d$a))
d$peak <- eta + 0.6 * ((-log(runif(n)))^-0.1 - 1) / 0.1
d$lower <- ifelse(d$positive < 0.5, NA, ifelse(d$h == 1, floor(2 * d$positive) / 2, pmin(d$positive, 3)))
d$upper <- ifelse(d$positive < 0.5, 0.5, ifelse(d$h == 1, d$lower + 0.5, ifelse(d$positive > 3, NA, d$positive)))
d$stratum <- rep(1:8, each = 60)
d$psu <- ifelse(d$stratum <= 4, rep(1:2, length.out = n), rep(1:3, length.out = n))
d$pw <- 300 * exp(0.5 * d$x + rnorm(n, 0, 0.3))
d$size <- 10 + d$stratum
d$lone <- ifelse(d$stratum == 1, 1, d$psu)
for (j in 1:4) d[[paste0("x", j)]] <- ifelse(seq_len(n) %% 3 == 0, 0.4 * d$y + rnorm(n), d$x)
design <- svydesign(~psu, strata = ~stratum, weights = ~pw, data = d, nest = TRUE)
jack <- weights(as.svrepdesign(design, "JKn"), "analysis")
d[paste0("r", seq_len(ncol(jack)))] <- jack
d[] <- lapply(d, function(v) if (is.double(v)) signif(v, 8) else v)
write.csv(d, "studies.csv", row.names = FALSE, na = "")

out <- list()
keep <- function(fit, ...) list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), ...)
tight <- coxph.control(eps = 1e-11)
new <- data.frame(x = c(0.5, -1), g = c("q", "p"), o = 0, h = c(2, 2))
for (ties in c("efron", "breslow")) {
  fit <- coxph(Surv(start, stop, event) ~ x + g + offset(o) + strata(h), d, weights = w,
               ties = ties, control = tight)
  clustered <- update(fit, cluster = set)
  curves <- summary(survfit(fit, new), times = c(2, 5, 9))
  out[[ties]] <- keep(
    fit, llf = fit$loglik[2], clustered = sqrt(diag(vcov(clustered))),
    martingale = unname(resid(fit)), deviance = unname(resid(fit, "deviance", weighted = FALSE)),
    schoenfeld = sort(unname(resid(fit, "schoenfeld", weighted = FALSE)[, 1])),
    concordance = concordance(fit)$concordance, zph = unname(cox.zph(fit)$table[, "chisq"]),
    survival = curves$surv, survival_se = curves$std.err, lower = curves$lower
  )
}
fit <- clogit(case ~ x + g + strata(set), d, control = tight)
out$clogit <- keep(fit, llf = fit$loglik[2])
informs <- ave(d$count, d$set, FUN = sum) > 0
for (name in c("poisson", "quasipoisson")) {
  fit <- gnm(count ~ x + g + offset(o), eliminate = factor(set), family = name,
             data = d[informs, ], tolerance = 1e-10)
  out[[name]] <- keep(fit, deviance = deviance(fit))
}
for (method in c("logistic", "probit")) {
  fit <- polr(factor(rating) ~ x + g, d, w, Hess = TRUE, method = method, control = list(reltol = 1e-14))
  out[[method]] <- keep(fit, cuts = unname(fit$zeta), llf = as.numeric(logLik(fit)),
                        chances = unname(fitted(fit)[1, ]))
}
for (dist in c("gaussian", "lognormal", "weibull")) {
  fit <- survreg(Surv(lower, upper, type = "interval2") ~ x + g, d, w, dist = dist)
  out[[paste("interval", dist)]] <- keep(fit, scale = fit$scale, llf = fit$loglik[2])
  fit <- survreg(Surv(time, event) ~ x + g, d, dist = dist)
  out[[paste("right", dist)]] <- keep(fit, scale = fit$scale, llf = fit$loglik[2],
                                      q90 = unname(predict(fit, d[1:3, ], type = "quantile", p = 0.9)))
}
fits <- list(
  zip = zeroinfl(count ~ x + g + offset(o) | x, d, reltol = 1e-15),
  zinb = zeroinfl(count ~ x + g + offset(o) | x, d, dist = "negbin", reltol = 1e-15),
  hurdle = hurdle(count ~ x + g + offset(o) | x, d, reltol = 1e-15)
)
for (name in names(fits)) {
  fit <- fits[[name]]
  out[[name]] <- keep(fit, llf = as.numeric(logLik(fit)), mean = unname(fitted(fit)[1:5]))
}

smooth <- "~ x + s(a, bs = 'ps', k = 10)"
with_smooths <- list(
  cox.ph = list("time", cox.ph()), scat = list("wild", scat()), ocat = list("rating", ocat(R = 4)),
  gaulss = list("y", gaulss(), "~ a"), gammals = list("positive", gammals(), "~ a"),
  ziplss = list("count", ziplss(), "~ x"), shash = list("y", shash(), "~ a", "~ 1", "~ 1"),
  gev = list("peak", gevlss(), "~ 1", "~ 1")
)
for (name in names(with_smooths)) {
  own <- with_smooths[[name]]
  formulas <- lapply(c(paste(own[[1]], smooth), own[-(1:2)]), as.formula)
  if (length(formulas) == 1) formulas <- formulas[[1]]
  d$counted <- if (name == "cox.ph") d$event else 1
  fit <- gam(formulas, own[[2]], d, weights = counted, method = "REML")
  found <- predict(fit, d[1:40, ], type = "terms", se.fit = TRUE)
  out[[paste("smooth", name)]] <- list(curve = unname(found$fit[, "s(a)"]), se = unname(found$se.fit[, "s(a)"]))
}

surveyed <- function(fit) keep(fit, p = unname(coef(summary(fit))[, ncol(coef(summary(fit)))]))
exact <- glm.control(epsilon = 1e-13)
design <- svydesign(~psu, strata = ~stratum, weights = ~pw, data = d, nest = TRUE)
out$svy_gaussian <- surveyed(svyglm(y ~ x + g, design))
out$svy_binomial <- surveyed(svyglm(case ~ x + g, design, family = quasibinomial(), control = exact))
out$svy_domain <- surveyed(svyglm(y ~ x + g, subset(design, a > 0 & stratum + psu != 8)))
invisible(capture.output(out$svy_cox <- surveyed(svycoxph(Surv(time, event) ~ x + g, design, control = tight))))
out$svy_fpc <- surveyed(svyglm(y ~ x + g, svydesign(~psu, strata = ~stratum, weights = ~pw, fpc = ~size, data = d, nest = TRUE)))
for (rule in c("adjust", "certainty")) {
  options(survey.lonely.psu = rule)
  out[[paste0("svy_", rule)]] <- surveyed(svyglm(y ~ x + g, svydesign(~lone, strata = ~stratum, weights = ~pw, data = d, nest = TRUE)))
}
# With replicates, svyglm mistakes a column named g for a variable of its own.
renamed <- transform(d, group = g, g = NULL)
columns <- d[paste0("r", seq_len(ncol(jack)))]
replicated <- svrepdesign(data = renamed, repweights = columns, weights = ~pw, type = "JKn", scale = 1,
                          rscales = rep(c(1 / 2, 2 / 3), c(8, 12)))
out$svy_JKn <- surveyed(svyglm(case ~ x + group, replicated, family = quasibinomial(), epsilon = 1e-13))
pooled <- pool(lapply(1:4, function(j) lm(y ~ x + g, transform(d, x = d[[paste0("x", j)]]))))
out$mice <- list(coef = summary(pooled)$estimate, se = summary(pooled)$std.error,
                 p = summary(pooled)$p.value, fmi = pooled$pooled$fmi)

fit <- lm(y ~ ns(a, 4) + cut(x, c(-Inf, -0.5, 1, Inf)) + relevel(factor(g), "r"), d)
out$transforms <- keep(fit, beyond = unname(predict(fit, data.frame(a = c(-3, 3), x = 0, g = c("p", "r")))),
                       labels = levels(cut(d$a, 3)))
write_json(out, "studies.json", digits = 10, auto_unbox = TRUE)
