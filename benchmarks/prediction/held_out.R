# Predict each fold from the others with mgcv. Arguments: CSV file, formula, family.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE, na.strings = "")
if ("yr" %in% names(data)) data$yr <- factor(data$yr)
family <- if (arguments[3] == "gamma") Gamma("log") else get(arguments[3])()
mean <- rep(NA_real_, nrow(data))
for (k in unique(data$fold)) {
  out <- data$fold == k
  fit <- suppressWarnings(bam(as.formula(arguments[2]), family, data[!out, ]))
  mean[out] <- predict(fit, data[out, ], type = "response")
}
write.csv(data.frame(row = seq_along(mean), mean), row.names = FALSE)
