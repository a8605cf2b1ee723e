# Time lmer with the index given and fixed spline bases. Argument: CSV file.
suppressMessages(library(lme4))
library(splines)
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
data$id <- factor(data$id)
seconds <- system.time(fit <- lmer(y ~ bs(x, df = 10) + bs(u, df = 10) + (1 | id), data))[["elapsed"]]
write.csv(data.frame(seconds, variance = c(VarCorr(fit)$id)), row.names = FALSE)
