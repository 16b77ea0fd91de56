# Times an installed copy of marked on the 32 models, with standard errors.
# usage: Rscript marked_sifaka.R SIGHTINGS.csv RAIN.csv   (in a scratch folder: TMB compiles there)
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(marked))

sightings <- read.csv(arguments[1], skip = 1)
rain <- read.csv(arguments[2], skip = 1)
stages <- tapply(sightings$stage, list(sightings$animal, sightings$year), max, default = 0)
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
standard <- as.vector(scale(rain$rain_mm))
for (rate in c("S", "Psi")) {
  year <- as.numeric(as.character(design[[rate]]$time))
  design[[rate]]$rain <- standard[match(year, rain$year)]
  design[[rate]]$lagged <- standard[match(year - 1, rain$year)]
}

effects <- c("", "* time", "* rain", "* lagged")
models <- expand.grid(p = paste("~ seen", effects[1:2]), Psi = paste("~ move", effects),
                      S = paste("~ stratum", effects), stringsAsFactors = FALSE)
fit_one <- function(row) {
  formulas <- lapply(models[row, ], function(text) list(formula = as.formula(text)))
  # With rates at 0 or 1, marked stops at its last step, the inversion of the Hessian.
  tryCatch(crm(processed, design, model.parameters = formulas,
               use.tmb = TRUE, hessian = TRUE, method = "nlminb")$results$neg2lnl,
           error = function(fault) if (grepl("singular", fault$message)) NaN else stop(fault))
}

fit_one(1)  # compiles, and is not timed
seconds <- system.time(deviances <- sapply(seq_len(nrow(models)), fit_one))[["elapsed"]]
cat("\nRESULT", format(packageVersion("marked")), sprintf("%.6f", c(seconds, deviances)), "\n")
