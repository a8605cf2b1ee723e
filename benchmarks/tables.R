# Five-fold squared error of mgcv's additive model; row i is in fold i %% 5.
# Argument: a CSV file with the response y and the covariates.
suppressMessages(library(mgcv))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
fold <- (seq_len(nrow(data)) - 1) %% 5
errors <- numeric(nrow(data))
for (j in 0:4) {
  rows <- data[fold != j, ]
  terms <- sapply(setdiff(names(data), "y"), function(name) {
    count <- length(unique(rows[[name]]))
    if (count < 4 || is.character(rows[[name]])) name else sprintf("s(%s, k=%d)", name, min(8, count))
  })
  fit <- bam(reformulate(terms, "y"), data = rows, select = TRUE)
  errors[fold == j] <- data$y[fold == j] - predict(fit, data[fold == j, ])
}
write.csv(data.frame(error = mean(errors^2)), row.names = FALSE)
