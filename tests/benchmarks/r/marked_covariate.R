# Times an installed copy of marked on one state with an individual covariate, by two back ends.
# usage: Rscript marked_covariate.R FILE.csv    (run in a scratch folder: TMB compiles there)
suppressMessages(library(marked))

animals <- read.csv(commandArgs(trailingOnly = TRUE)[1], colClasses = c("character", "numeric"))
animals$squared <- animals$mass^2

fit_once <- function(tmb) {
  processed <- process.data(animals, model = "CJS")
  crm(processed, make.design.data(processed), use.tmb = tmb, hessian = TRUE,
      model.parameters = list(Phi = list(formula = ~ mass + squared)))$results$neg2lnl
}

fit_once(TRUE)  # compiles, and is not timed
found <- sapply(c(FALSE, TRUE), function(tmb) {
  runs <- replicate(5, c(system.time(deviance <- fit_once(tmb))[["elapsed"]], deviance))
  apply(runs, 1, median)
})
cat("\nRESULT", format(packageVersion("marked")), sprintf("%.6f", apply(found, 1, min)), "\n")
