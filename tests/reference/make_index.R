# Fit single-index models with mgcv alone, by optimising its REML score over the weights.
# Run in this folder, after make.R: Rscript make_index.R (needs mgcv and jsonlite).
suppressMessages(library(mgcv))
set.seed(2)
n <- 800
d <- data.frame(x = runif(n), a = runif(n), b = runif(n, -1, 1), c = runif(n, 2, 3), w = sample(1:3, n, TRUE))
eta <- with(d, 0.5 * x + sin(2.5 * (a - 0.6 * b + 0.8 * c)))
d$normal <- rnorm(n, eta, 0.4 / sqrt(d$w))
d$count <- rpois(n, exp(1.5 + eta))
d$positive <- rgamma(n, 8, 8 / exp(eta))
d$share <- rbinom(n, 4 * d$w, plogis(1.5 * eta)) / (4 * d$w)
d$trials <- 4 * d$w
d$one <- 1
rounded <- c("x", "a", "b", "c", "normal", "positive")
d[rounded] <- signif(d[rounded], 5)
write.csv(d, "index_data.csv", row.names = FALSE, quote = FALSE)
z <- as.matrix(d[c("a", "b", "c")])

index_case <- function(response, name, family, weights) {
  d$prior <- d[[weights]]
  formula <- as.formula(paste(response, "~ x + s(u, bs='ps', k=12)"))
  given <- function(ratios) {
    d$u <- drop(z %*% c(1, ratios))
    gam(formula, family, d, prior, method = "REML")
  }
  best <- optim(c(-0.6, 0.8), function(ratios) given(ratios)$gcv.ubre, hessian = TRUE)
  fit <- given(best$par)
  list(
    formula = paste(response, "~ x + si(a, b, c, k=12)"), family = name, weights = weights,
    ratios = best$par, ratio_se = sqrt(diag(solve(best$hessian))), edf = sum(fit$edf[-(1:2)]),
    eta = signif(unname(fit$linear.predictors[1:100]), 6), slope = unname(coef(fit)["x"])
  )
}
fits <- list(
  index_case("normal", "gaussian", gaussian(), "w"),
  index_case("count", "poisson", poisson(), "one"),
  index_case("positive", "gamma", Gamma("log"), "one"),
  index_case("share", "binomial", binomial(), "trials")
)
versions <- list(R = as.character(getRversion()), mgcv = as.character(packageVersion("mgcv")))
jsonlite::write_json(list(versions = versions, fits = fits), "index_fits.json", auto_unbox = TRUE, digits = NA)
