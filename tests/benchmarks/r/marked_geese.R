# Times an installed copy of marked on the geese, constant and by time, with standard errors.
# usage: Rscript marked_geese.R FILE.inp    (run in a scratch folder: TMB compiles there)
suppressMessages(library(marked))

geese <- read.table(commandArgs(trailingOnly = TRUE)[1],
                    colClasses = c("character", "numeric", "character"))[1:2]
names(geese) <- c("ch", "freq")
models <- list(
  list(S = ~stratum, p = ~stratum, Psi = ~ -1 + stratum:tostratum),
  list(S = ~ -1 + stratum:time, p = ~ -1 + stratum:time, Psi = ~ -1 + stratum:tostratum:time)
)

fit_once <- function(formulas) {
  processed <- process.data(geese, model = "MSCJS", strata.labels = c("1", "2", "3"))
  crm(processed, make.design.data(processed), use.tmb = TRUE, hessian = TRUE, method = "nlminb",
      model.parameters = lapply(formulas, function(model) list(formula = model)))$results$neg2lnl
}

fit_once(models[[1]])  # compiles, and is not timed
found <- sapply(models, function(model) c(system.time(deviance <- fit_once(model))[["elapsed"]], deviance))
cat("\nRESULT", format(packageVersion("marked")), sprintf("%.6f", t(found)), "\n")
