# Fit mgcv's cubic regression spline to each run in a CSV file, and print the fitted values.
suppressMessages(library(mgcv))
d <- read.csv(commandArgs(TRUE)[1])
fits <- lapply(split(d, d$run), function(own) fitted(gam(y ~ s(x, bs = "cr", k = 20), data = own, method = "REML")))
write.csv(data.frame(fitted = unlist(fits)), row.names = FALSE)
