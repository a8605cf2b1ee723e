# Fits glmer to each of some files, with a spline of the true index: Rscript subjects.R family nodes files
suppressMessages(library(lme4))
given <- commandArgs(TRUE)
rows <- lapply(given[-(1:2)], function(path) {
  d <- read.csv(path)
  d$basis <- scale(splines::ns(d$u, 5))
  seconds <- system.time(coefs <- coef(summary(
    fit <- glmer(y ~ x + arm + basis + (1 | id), d, given[1], glmerControl("bobyqa"), nAGQ = as.integer(given[2]))
  )))[["elapsed"]]
  data.frame(slope = coefs["x", 1], variance = VarCorr(fit)$id[1], seconds = seconds)
})
write.csv(do.call(rbind, rows), row.names = FALSE)
