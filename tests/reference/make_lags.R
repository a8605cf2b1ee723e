# Writes lags.csv and lags.json: dlnm's unpenalized cross-basis, and metafor's pooling.
# Run it in this folder with: Rscript make_lags.R
suppressMessages({library(dlnm); library(metafor); library(splines); library(jsonlite)})
set.seed(1)
days <- 150
d <- do.call(rbind, lapply(1:8, function(city) {
  temp <- round(as.numeric(arima.sim(list(ar = 0.6), days)) * 5 + 12 + city, 1)
  heat <- runif(1, 0.2, 3) * pmax(temp - 18, 0)^2 / 600
  cold <- runif(1, 0, 3) * pmax(14 - temp, 0) / 300
  eta <- 4 + heat + stats::filter(c(0, 0, 0, cold), rep(1, 4), sides = 1)[-(1:3)]
  data.frame(city, day = 1:days, temp, deaths = rpois(days, exp(eta)))
}))
write.csv(d, "lags.csv", row.names = FALSE)

# A cubic in the temperature, with a free coefficient at each lag.
basis <- function(rows, degree, ...) crossbasis(
  rows$temp, lag = 3, argvar = list(fun = "poly", degree = degree, scale = 10), arglag = list(fun = "integer"), ...
)
cb <- basis(d, 3, group = d$city)
fit <- glm(deaths ~ cb + factor(city), poisson, d, control = list(epsilon = 1e-12))
found <- crosspred(cb, fit, at = c(5, 25), cen = 16, cumul = TRUE)
out <- lapply(found[c("allfit", "allse", "matfit", "matse", "cumfit", "cumse")], as.vector)

# Each city's overall effects at its own percentiles, against its median.
cities <- lapply(split(d, d$city), function(rows) {
  cb <- basis(rows, 3)
  fit <- glm(deaths ~ cb, poisson, rows, control = list(epsilon = 1e-12))
  at <- quantile(rows$temp[-(1:3)], c(0.05, 0.95, 0.5))
  reduced <- crossreduce(cb, fit, at = at[1:2], cen = at[3])
  list(y = as.vector(reduced$fit), S = tcrossprod(reduced$basis %*% t(chol(vcov(reduced)))))
})
long <- data.frame(y = unlist(lapply(cities, `[[`, "y")), city = rep(1:8, each = 2), point = factor(1:2))
pooled <- rma.mv(
  y ~ 0 + point, bldiag(lapply(cities, `[[`, "S")), random = ~ point | city, struct = "UN", data = long,
  test = "t", dfs = c(7, 7), control = list(rel.tol = 1e-10)
)
out$meta <- list(
  y = long$y, estimate = as.vector(pooled$beta), se = pooled$se, lower = pooled$ci.lb, Q = pooled$QE,
  between = as.vector(pooled$G), blups = as.vector(pooled$beta) + ranef(pooled)[[1]]$intrcpt
)
writeLines(toJSON(out, digits = 10, auto_unbox = TRUE), "lags.json")
