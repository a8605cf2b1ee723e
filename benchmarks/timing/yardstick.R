# Time mgcv with the indices given as ordinary columns.
# Arguments: CSV file, formula, family, repeats (0 for one cold call), and the fitters to try ("gam", "bam").
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
for (name in intersect(c("weekday", "yr"), names(data))) data[[name]] <- factor(data[[name]])
formula <- as.formula(arguments[2])
family <- if (arguments[3] == "gamma") Gamma("log") else get(arguments[3])()
fitters <- list(
  gam = function() gam(formula, family, data, method = "REML"),
  bam = function() bam(formula, family, data, discrete = TRUE)
)[arguments[-(1:4)]]
median_time <- function(fit) {
  once <- function() {
    start <- Sys.time()
    suppressWarnings(fit())
    as.numeric(Sys.time() - start, units = "secs")
  }
  first <- once()
  if (arguments[4] == "0") first else median(replicate(as.integer(arguments[4]), once()))
}
write.csv(data.frame(fitter = names(fitters), seconds = sapply(fitters, median_time)), row.names = FALSE)
