# dlnm's penalized cross-basis for some CSV files: Rscript dlnm.R DF_OF_TIME FILE...
# As in Gasparrini and others (2017), "ridge" adds a penalty that grows with the lag.
suppressMessages({library(dlnm); library(mgcv)})
given <- commandArgs(TRUE)
size <- as.integer(given[1])
rows <- list()
for (file in given[-1]) for (form in c("plain", "ridge")) {
  d <- read.csv(file)
  at <- as.numeric(strsplit(as.character(d$at[1]), " ")[[1]])
  seconds <- system.time({
    cb <- crossbasis(d$temp, lag = 21, argvar = list(fun = "ps", df = 9), arglag = list(fun = "ps", df = 10))
    pen <- if (form == "plain") cbPen(cb) else cbPen(cb, addSlag = rep(0:1, c(6, 4)))
    base <- deaths ~ cb + splines::ns(day, size)
    if (!is.null(d$dow)) base <- update(base, ~ . + dow)
    fit <- gam(base, quasipoisson, d, paraPen = list(cb = pen), method = "REML")
  })[["user.self"]]
  found <- crosspred(cb, fit, at = at[-1], cen = at[1])
  rows[[length(rows) + 1]] <- data.frame(
    file, form, seconds, temp = at[-1], lag = rep(c(0:21, NA), each = length(at) - 1),
    estimate = c(found$matfit, found$allfit), se = c(found$matse, found$allse)
  )
}
write.csv(do.call(rbind, rows), row.names = FALSE)
