# Simulate a data set and store what R's glm and mgcv make of it, so that the tests need no R.
# Run in this folder: Rscript make.R (needs mgcv and jsonlite).
suppressMessages(library(mgcv))
set.seed(1)
n <- 600
d <- data.frame(
  x = runif(n), a = runif(n), b = runif(n), hour = runif(n, 0, 24), o = runif(n, 0, 0.3),
  g = sample(c("p", "q", "r"), n, TRUE), site = sample(sprintf("s%02d", 1:20), n, TRUE),
  w = sample(1:4, n, TRUE), v = runif(n, 0.5, 2)
)
at <- as.integer(factor(d$site))
eta <- with(d, 0.5 * x + sin(2 * pi * a) * ifelse(g == "p", 0.4, 0.9) + 3 * (b - 0.5)^2 +
  a * b + 0.5 * cos(pi * hour / 12) + rnorm(20, sd = 0.3)[at] + rnorm(20, sd = 0.4)[at] * x) - 0.7
d$normal <- rnorm(n, eta + 5, 0.5)
d$count <- rpois(n, exp(1 + eta))
d$event <- rbinom(n, 1, plogis(1.5 * eta))
d$wins <- rbinom(n, d$w, plogis(eta))
d$losses <- d$w - d$wins
d$share <- d$wins / d$w
d$positive <- rgamma(n, 6, 6 / exp(0.5 * eta))
d$spread <- rnbinom(n, size = 3, mu = exp(1.5 + eta))
d$amount <- rTweedie(exp(eta), 1.4, 1.2)
d$fraction <- rbeta(n, 15 * plogis(0.7 * eta), 15 * plogis(-0.7 * eta))
numeric <- sapply(d, is.double) & names(d) != "share"
d[numeric] <- signif(d[numeric], 6)
write.csv(d, "data.csv", row.names = FALSE, quote = FALSE)
d <- read.csv("data.csv", stringsAsFactors = TRUE)

glm_case <- function(response, name, family, weights = "w") {
  formula <- paste(response, "~ g + x + offset(o)")
  d$prior <- d[[weights]]
  fit <- glm(as.formula(formula), family, d, prior, control = list(epsilon = 1e-15, maxit = 200))
  # R takes its standard errors from the weights of the last step but one.
  fit <- update(fit, start = coef(fit))
  list(
    formula = formula, family = name, link = family$link, weights = weights,
    params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))), deviance = deviance(fit),
    null_deviance = fit$null.deviance, llf = as.numeric(logLik(fit))
  )
}
glms <- list(
  glm_case("normal", "gaussian", gaussian(), "v"),
  glm_case("normal", "gaussian", gaussian("log")),
  glm_case("count", "poisson", poisson()),
  glm_case("count", "poisson", poisson("sqrt")),
  glm_case("count", "quasipoisson", quasipoisson(), "v"),
  glm_case("event", "binomial", binomial("cloglog")),
  glm_case("share", "binomial", binomial()),
  glm_case("share", "binomial", binomial("cauchit")),
  glm_case("cbind(wins, losses)", "binomial", binomial("probit")),
  glm_case("share", "quasibinomial", quasibinomial()),
  glm_case("positive", "gamma", Gamma("log"), "v"),
  glm_case("positive", "gamma", Gamma()),
  glm_case("positive", "gamma", Gamma("identity")),
  glm_case("positive", "inverse_gaussian", inverse.gaussian("log"), "v"),
  glm_case("positive", "inverse_gaussian", inverse.gaussian("inverse"))
)

kept <- 1:100
gam_case <- function(response, name, family, terms) {
  formula <- paste(response, "~", terms)
  knots <- if (grepl("period", terms)) list(hour = c(0, 24))
  plain <- as.formula(sub(", period=c(0, 24)", "", formula, fixed = TRUE))
  fit <- gam(plain, family, d, method = "REML", knots = knots)
  link <- predict(fit, d[kept, ], se.fit = TRUE)
  parts <- predict(fit, d[kept, ], type = "terms", se.fit = TRUE)
  table <- summary(fit)$s.table
  list(
    formula = formula, family = name, eta = signif(c(unname(link$fit)), 6),
    se = signif(c(unname(link$se.fit)), 5),
    term_se = as.list(signif(as.data.frame(parts$se.fit)[rownames(table)], 5)),
    edf = unname(table[, "edf"]), pvalue = unname(table[, "p-value"]), llf = as.numeric(logLik(fit)),
    extra = if (!is.null(fit$family$getTheta)) fit$family$getTheta(TRUE) else NA,
    variance = if (grepl("'re'", terms)) unname(tail(fit$sig2 / fit$sp * sapply(fit$smooth, function(s) s$S.scale), 1)) else NA
  )
}
plain <- "g + x + s(a, bs='ps', k=12) + s(b, bs='ps', k=10)"
grouped <- "g + x + s(a, bs='ps', k=12, by=g) + s(b, bs='ps', k=10)"
classic <- list(
  list("normal", "gaussian", gaussian()), list("count", "poisson", poisson()),
  list("event", "binomial", binomial()), list("positive", "gamma", Gamma("log"))
)
gams <- list()
for (case in classic) for (terms in c(plain, grouped)) gams <- c(gams, list(do.call(gam_case, c(case, terms))))
for (terms in c(
  "s(a, bs='ps', k=12) + s(b, bs='ps', k=10, by=x)",
  "s(a, bs='ps', k=12, m=c(1, 1)) + s(b, bs='ps', k=6, fx=TRUE) + s(o, bs='ps', k=10) + s(x, bs='ps', k=10)",
  "s(a, bs='ps', k=12) + s(hour, bs='cp', k=10, period=c(0, 24))",
  "x + s(a, bs='ps', k=12) + s(site, bs='re')",
  "x + s(a, bs='ps', k=12) + s(x, site, bs='re')",
  "x + te(a, b, bs='ps', k=c(7, 5))"
)) for (case in classic[1:2]) gams <- c(gams, list(do.call(gam_case, c(case, terms))))
gams <- c(gams, list(
  gam_case("spread", "nb", nb(), plain), gam_case("amount", "tweedie", tw(), plain),
  gam_case("fraction", "beta", betar(), plain)
))
versions <- list(R = as.character(getRversion()), mgcv = as.character(packageVersion("mgcv")))
jsonlite::write_json(list(versions = versions, glm = glms, gam = gams), "fits.json", auto_unbox = TRUE, digits = NA, na = "null")
