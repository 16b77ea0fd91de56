# Times an installed copy of marked on one state with random years in survival, through TMB.
# usage: Rscript marked_random_years.R FILE    (run in a scratch folder: TMB compiles there)
suppressMessages(library(marked))

animals <- data.frame(ch = readLines(commandArgs(trailingOnly = TRUE)[1]))

fit_once <- function() {
  processed <- process.data(animals, model = "CJS")
  crm(processed, make.design.data(processed), use.tmb = TRUE, hessian = TRUE,
      model.parameters = list(Phi = list(formula = ~ 1 + (1 | time))))
}

fit <- fit_once()  # compiles, and is not timed
seconds <- median(replicate(5, system.time(fit_once())[["elapsed"]]))
beta <- coef(fit)  # survival, resighting, and the log of the SD
numbers <- c(seconds, fit$results$neg2lnl, exp(beta$Estimate[3]), beta$Estimate[1:2], beta$se[1:2])
cat("\nRESULT", format(packageVersion("marked")), sprintf("%.6f", numbers), "\n")
