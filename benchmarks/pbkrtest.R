# Seconds for PBmodcomp's test of the harvest effect in the beets, and its p-value.
suppressMessages(library(pbkrtest))
replicates <- as.integer(commandArgs(trailingOnly = TRUE)[1])
large <- lmer(sugpct ~ block + sow + harvest + (1 | block:harvest), data = beets, REML = FALSE)
small <- update(large, . ~ . - harvest)
seconds <- system.time(test <- suppressMessages(PBmodcomp(large, small, nsim = replicates, seed = 1, cl = 2)))
cat(seconds[["elapsed"]], test$test["PBtest", "p.value"], "\n")
