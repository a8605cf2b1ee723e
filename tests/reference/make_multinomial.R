# Multinomial logits by nnet, and one with smooths by mgcv.
# Run from this folder: Rscript make_multinomial.R
suppressMessages({library(mgcv); library(jsonlite)})
set.seed(52)
n <- 500
d <- data.frame(x = round(rnorm(n), 3), z = round(runif(n, -2, 2), 3),
                g = sample(c("p", "q", "r"), n, TRUE), w = sample(1:3, n, TRUE))
eta <- cbind(0, 0.8 * d$x + 1.5 * sin(1.5 * d$z), (d$g == "q") - 0.6 * d$x, d$z^2 - 1.5)
d$k <- max.col(eta - log(rexp(4 * n))) - 1
d$y <- c("bike", "bus", "car", "walk")[d$k + 1]
write.csv(d, "multinomial.csv", row.names = FALSE)

described <- function(fit) {
  list(params = c(t(coef(fit))), covariance = unname(vcov(fit)), llf = c(logLik(fit)),
       aic = AIC(fit), fitted = unname(fitted(fit)[1:5, ]))
}
linear <- function(formula, weights) {
  d$own <- weights
  nnet::multinom(formula, d, weights = own, Hess = TRUE, reltol = 1e-15, maxit = 2000, trace = FALSE)
}
plain <- linear(factor(y) ~ x + g + z, 1)
smooth <- gam(list(k ~ x + s(z), ~ x + s(z), ~ x + s(z)), family = multinom(K = 3), data = d)
out <- list(plain = described(plain), weighted = described(linear(factor(y) ~ x + g + z, d$w)),
            without_g = deviance(linear(factor(y) ~ x + z, 1)),
            null = deviance(linear(factor(y) ~ 1, 1)),
            smooth = unname(predict(smooth, d[1:40, ], type = "response")))
write_json(out, "multinomial.json", digits = 8, auto_unbox = TRUE)
