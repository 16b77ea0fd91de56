# Times an installed copy of marked on each of the 32 models, with standard errors.
# usage: Rscript marked_sifaka.R SIGHTINGS.csv RAIN.csv FOLDER_OF_THIS_SCRIPT
# Run it in a scratch folder, since TMB compiles there.
suppressMessages(library(marked))
source(file.path(commandArgs(trailingOnly = TRUE)[3], "sifaka_data.R"))

processed <- process.data(data.frame(ch = apply(stages, 1, paste, collapse = "")),
                          model = "MSCJS", strata.labels = as.character(1:5),
                          begin.time = min(sightings$year))
design <- make.design.data(processed, list(Psi = list(subtract.stratum = c("2", "3", "3", "4", "5"))))
move <- paste0(design$Psi$stratum, design$Psi$tostratum)
free <- c("34", "45", "54")
design$Psi$fix <- ifelse(move %in% free, NA, 1 * (move %in% c("12", "23", "33", "44", "55")))
design$Psi$move <- factor(ifelse(move %in% free, move, free[1]))
# Nobody can be resighted as a yearling, so that stage needs no coefficients of its own.
design$p$seen <- factor(pmax(as.numeric(as.character(design$p$stratum)), 2))
for (rate in c("S", "Psi")) {
  year <- as.numeric(as.character(design[[rate]]$time))
  design[[rate]]$rain <- rain_of(year)
  design[[rate]]$lagged <- rain_of(year - 1)
}

fit_one <- function(row) {
  formulas <- lapply(models[row, ], function(text) list(formula = as.formula(text)))
  # With rates at 0 or 1, marked can stop at its last step, the inversion of the Hessian.
  tryCatch(crm(processed, design, model.parameters = formulas,
               use.tmb = TRUE, hessian = TRUE, method = "nlminb")$results$neg2lnl,
           error = function(fault) if (grepl("singular", fault$message)) NaN else stop(fault))
}

fit_one(1)  # compiles, and is not timed
found <- sapply(seq_len(nrow(models)), function(row) {
  c(system.time(deviance <- fit_one(row))[["elapsed"]], deviance)
})
cat("\nRESULT", format(packageVersion("marked")), sprintf("%.6f", t(found)), "\n")
