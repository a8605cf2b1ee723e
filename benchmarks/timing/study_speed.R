# Time one fit with the index given as the column u. Arguments: the data's file and the study.
suppressMessages({ library(mgcv); library(survival); library(splines) })
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1])
first <- y ~ x + s(u, bs = "ps", k = 20)
second <- ~ s(v, bs = "ps", k = 20)
fit <- function(family, formulas = first) gam(formulas, family, d, method = "REML")
seconds <- system.time(switch(arguments[2],
  cox = gam(first, cox.ph(), d, weights = as.integer(event == "True")),
  matched = clogit(y ~ x + ns(u, 8) + strata(set), d),
  t = fit(scat()),
  ordinal = { d$y <- d$y + 1; fit(ocat(R = 5)) },
  gaulss = fit(gaulss(), list(first, second)),
  gammals = fit(gammals(), list(first, second)),
  hurdle = fit(ziplss(), list(first, second)),
  shash = fit(shash(), list(first, second, ~1, ~1)),
  gev = fit(gevlss(), list(first, second, ~1))
))[["elapsed"]]
cat("seconds\n", seconds, "\n", sep = "")
