# Writes bases.csv: simulated rows, and mgcv's adaptive smooths and Markov random fields of them.
# Run from this folder: Rscript make_bases.R
suppressMessages(library(mgcv))
set.seed(37)
n <- 400
side <- 7
d <- data.frame(x = round(runif(n), 4), g = factor(sample(c("p", "q"), n, TRUE)))
# The regions are the cells of a grid. The middle one has no rows.
cell <- sample(setdiff(0:(side^2 - 1), 24), n, TRUE)
d$region <- factor(cell, 0:(side^2 - 1))
across <- function(i) i %% side
down <- function(i) i %/% side
every <- 0:(side^2 - 1)
nb <- lapply(every, function(i) which(abs(across(every) - across(i)) + abs(down(every) - down(i)) == 1))
names(nb) <- every
curve <- sin(2 * pi * d$x) / 2 + 2 * exp(-(d$x - 0.6)^2 / 0.002)
field <- sin(across(cell) / 2) * cos(down(cell) / 2)
d$y <- round(curve + rnorm(n, 0, 0.3), 4)
d$count <- rpois(n, exp(1 + curve / 2))
d$z <- round(field + d$x + rnorm(n, 0, 0.5), 4)
d$cases <- rpois(n, exp(1 + field / 2))

models <- list(
  adaptive = list(y ~ s(x, bs = "ad", k = 40), gaussian),
  counts = list(count ~ s(x, bs = "ad", k = 30, m = 4), poisson),
  three = list(y ~ s(x, bs = "ad", k = 30, m = 3), gaussian),
  groups = list(y ~ g + s(x, bs = "ad", k = 30, by = g), gaussian),
  field = list(z ~ x + s(region, bs = "mrf", xt = list(nb = nb)), gaussian),
  cases = list(cases ~ s(region, bs = "mrf", xt = list(nb = nb)), poisson),
  low_rank = list(z ~ s(x) + s(region, bs = "mrf", k = 12, xt = list(nb = nb)), gaussian)
)
# The last row asks for the region that has none.
rows <- rbind(d, d[1, ])
rows$region[n + 1] <- 24
out <- rows
out[n + 1, c("y", "count", "z", "cases")] <- NA
for (name in names(models)) {
  fit <- gam(models[[name]][[1]], models[[name]][[2]], d, method = "REML", drop.unused.levels = FALSE)
  predicted <- predict(fit, rows, se.fit = TRUE)
  out[paste0(name, c("_fit", "_se"))] <- lapply(predicted, signif, 5)
}
write.csv(out, "bases.csv", row.names = FALSE, quote = FALSE)
