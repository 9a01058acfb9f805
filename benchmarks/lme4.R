# Prints the median seconds for lme4's refit() of a simulated data set, for three models.
suppressMessages(library(lme4))
set.seed(1)
fits <- list(
  lmer(Yield ~ 1 + (1 | Batch), Dyestuff, REML = FALSE),
  lmer(Reaction ~ Days + (Days | Subject), sleepstudy, REML = FALSE),
  glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial)
)
for (fit in fits) {
  outcomes <- simulate(fit, 30)
  run <- function() for (y in outcomes) suppressWarnings(suppressMessages(refit(fit, y)))
  cat(median(replicate(3, system.time(run())[["elapsed"]])) / 30, "\n")
}
