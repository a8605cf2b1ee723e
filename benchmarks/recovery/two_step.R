# The two-step method: optim() over the index weights, around whole mgcv fits. A first search with
# small unpenalized curves gives the start for the second, by REML.
# Arguments: CSV file, family, and each index as its covariates joined by commas.
# Prints one row: seconds, converged, the weights, and then each curve at 50 points of its range.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
family <- switch(arguments[2], poisson = poisson(), gamma = Gamma("log"))
covariates <- strsplit(arguments[-(1:2)], ",")
owner <- rep(seq_along(covariates), lengths(covariates) - 1)
index_names <- paste0("u", seq_along(covariates))

weights_of <- function(ratios) lapply(split(ratios, owner), function(r) c(1, r) / sqrt(1 + sum(r^2)))
fit_at <- function(ratios, options) {
  data[index_names] <- Map(function(z, w) drop(as.matrix(data[z]) %*% w), covariates, weights_of(ratios))
  terms <- c("x", sprintf("s(%s, bs = 'ps', %s)", index_names, options))
  suppressWarnings(gam(reformulate(terms, "y"), family, data, method = "REML"))
}
search <- function(start, options, score) {
  optim(start, function(r) tryCatch(score(fit_at(r, options)), error = function(e) Inf))
}

began <- Sys.time()
rough <- search(numeric(length(owner)), "k = 5, fx = TRUE", deviance)
best <- search(rough$par, "k = 10", function(fit) fit$gcv.ubre)
fit <- fit_at(best$par, "k = 10")
seconds <- as.numeric(Sys.time() - began, units = "secs")

grid <- data.frame(x = 0, lapply(fit$model[index_names], function(u) seq(min(u), max(u), length.out = 50)))
curves <- predict(fit, grid, type = "terms")[, -1]
row <- c(seconds, best$convergence == 0, unlist(weights_of(best$par)), curves)
write.csv(t(unname(row)), row.names = FALSE)
