# Times an installed copy of marked on the constant geese model, with standard errors.
# usage: Rscript marked_geese.R FILE.inp REPEATS    (run in a scratch folder: TMB compiles there)
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(marked))

geese <- read.table(arguments[1], colClasses = c("character", "numeric", "character"))[1:2]
names(geese) <- c("ch", "freq")
formulas <- list(
  S = list(formula = ~stratum),
  p = list(formula = ~stratum),
  Psi = list(formula = ~ -1 + stratum:tostratum)
)

fit_once <- function() {
  processed <- process.data(geese, model = "MSCJS", strata.labels = c("1", "2", "3"))
  crm(processed, make.design.data(processed),
      model.parameters = formulas, use.tmb = TRUE, hessian = TRUE)$results
}

fit <- fit_once()  # compiles, and is not timed
seconds <- replicate(as.integer(arguments[2]), system.time(fit_once())[["elapsed"]])
cat("\nRESULT", format(packageVersion("marked")),
    sprintf("%.6f", c(median(seconds), fit$neg2lnl, fit$beta$S[1], sqrt(fit$beta.vcv[1, 1]))), "\n")
