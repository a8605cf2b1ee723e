# Writes noise_data.csv and noise.json: mgcv's fits with AR(1) errors and with a model of the scale.
# Run from this folder: Rscript make_noise.R
library(mgcv)
set.seed(5)
n <- 600
series <- function(rho) as.numeric(arima.sim(list(ar = rho), n)) * sqrt(1 - rho^2)
d <- data.frame(x = pnorm(series(0.7)), z = runif(n), v = series(0.5), start = seq_len(n) %% 150 == 1)
eta <- sin(5 * d$x) + 0.3 * d$v
d$serial <- eta + series(0.6)
d$count <- qpois(pnorm(series(0.5)), exp(1.5 + eta / 2))
d$uneven <- rnorm(n, eta, exp(sin(4 * d$z) * 0.7))
phi <- exp(-1.5 + cos(4 * d$z))
d$positive <- rgamma(n, 1 / phi, scale = exp(eta / 2) * phi)
d[-4] <- signif(d[-4], 6)
write.csv(d, "noise_data.csv", row.names = FALSE, quote = FALSE)

mean_of <- function(y) as.formula(paste(y, "~ v + s(x, bs = 'ps', k = 12)"))
spread <- ~ s(z, bs = "ps", k = 8)
rows <- d[1:60, ]
serial <- function(fit) {
  p <- predict(fit, rows, se.fit = TRUE)
  list(eta = c(p$fit), se = c(p$se.fit))
}
gaussian_fit <- gam(list(mean_of("uneven"), spread), family = gaulss(b = 0), data = d)
gamma_fit <- gam(list(mean_of("positive"), spread), family = gammals(link = list("identity", "identity")), data = d)
both <- function(fit, factor) {
  p <- predict(fit, rows, se.fit = TRUE)
  list(eta = p$fit[, 1], se = p$se.fit[, 1], log_scale = factor * p$fit[, 2], scale_se = factor * p$se.fit[, 2], aic = AIC(fit))
}
fits <- list(
  serial = serial(bam(mean_of("serial"), data = d, rho = 0.6, AR.start = d$start)),
  count = serial(bam(mean_of("count"), poisson, d, rho = 0.5, AR.start = d$start, discrete = TRUE)),
  uneven = both(gaussian_fit, 2),
  positive = both(gamma_fit, 1)
)
writeLines(jsonlite::toJSON(fits, digits = 6, auto_unbox = TRUE), "noise.json")
