# Fit each call of a JSON file by REML, and print its time, its mean error and its linear predictor.
suppressMessages(library(mgcv))
files <- commandArgs(TRUE)
d <- as.list(read.csv(files[1], stringsAsFactors = TRUE))
d$P <- matrix(seq(0, 1, length = 12), length(d$y), 12, byrow = TRUE)
d$S <- do.call(cbind, d[paste0("s", 1:12)])
calls <- jsonlite::read_json(files[2], simplifyVector = TRUE, simplifyDataFrame = FALSE)
rows <- lapply(calls, function(call) {
  arguments <- c(list(as.formula(call$formula), eval(str2lang(call$family)), d, method = "REML"), call$options)
  failed <- function(e) stop(call$formula, ": ", conditionMessage(e))
  seconds <- system.time(fit <- tryCatch(suppressWarnings(do.call(gam, arguments)), error = failed))[["elapsed"]]
  p <- predict(fit, se.fit = TRUE)
  signif(c(seconds = seconds, se = mean(p$se.fit), edf = sum(fit$edf), r2 = summary(fit, re.test = FALSE)$r.sq, eta = unname(p$fit[1:40])), 5)
})
write.csv(do.call(rbind, rows), row.names = FALSE)
