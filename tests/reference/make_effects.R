# Effects and differences of curves from mgcv's prediction matrix.
# Run in this folder, after make.R: Rscript make_effects.R (needs mgcv and jsonlite).
suppressMessages(library(mgcv))
d <- read.csv("data.csv", stringsAsFactors = TRUE)
at <- c(0.1, 0.3, 0.7, 0.9)

effect_case <- function(response, name, family) {
  formula <- paste(response, "~ g + x + s(a, bs='ps', k=12, by=g) + s(b, bs='ps', k=10)")
  fit <- gam(as.formula(formula), family, d, method = "REML")
  rows <- function(...) predict(fit, transform(d, ...), type = "lpmatrix")
  summary_of <- function(m) list(estimate = drop(m %*% coef(fit)), se = sqrt(rowSums(m %*% vcov(fit) * m)))
  at_value <- function(value, level = d$g) do.call(rows, list(a = value, g = level))
  # A group's curve, centred over that group's rows.
  curve <- function(value, level) {
    own <- startsWith(names(coef(fit)), paste0("s(a):g", level))
    own * (at_value(value, level)[1, ] - colMeans(model.matrix(fit)[d$g == level, ]))
  }
  list(
    formula = formula, family = name, at = at,
    effect = summary_of(t(sapply(at, function(value) colMeans(at_value(value) - at_value(0.5))))),
    difference = summary_of(t(sapply(at, function(value) curve(value, "q") - curve(value, "p"))))
  )
}
cases <- list(effect_case("normal", "gaussian", gaussian()), effect_case("count", "poisson", poisson()))
jsonlite::write_json(cases, "effects.json", auto_unbox = TRUE, digits = 6)
