# Times the plain TMB likelihood on each of the 32 models: nlminb from one start, and the Hessian.
# usage: Rscript plain_sifaka.R SIGHTINGS.csv RAIN.csv FOLDER_OF_THIS_SCRIPT
# Run it in a scratch folder, since TMB compiles there.
suppressMessages(library(TMB))
folder <- commandArgs(trailingOnly = TRUE)[3]
source(file.path(folder, "sifaka_data.R"))
file.copy(file.path(folder, "plain_sifaka.cpp"), ".")
compile("plain_sifaka.cpp", flags = "-O2")
dyn.load(dynlib("plain_sifaka"))

years <- head(as.numeric(colnames(stages)), -1)
rows_of <- function(formula, name, count) {
  frame <- expand.grid(level = factor(seq_len(count)), year = years)
  frame[[name]] <- frame$level
  frame <- transform(frame, time = factor(year), rain = rain_of(year), lagged = rain_of(year - 1))
  Matrix::sparse.model.matrix(as.formula(formula), frame)
}

fit_one <- function(row) {
  histories <- apply(stages, 1, paste, collapse = "")
  distinct <- !duplicated(histories)
  counts <- c(5, 3, 4)
  blocks <- Map(rows_of, models[row, c("S", "Psi", "p")], c("stratum", "move", "seen"), counts)
  year_of_row <- unlist(lapply(counts, function(count) rep(years, each = count)))
  design <- Matrix::bdiag(blocks)[order(year_of_row), ]
  data <- list(stages = stages[distinct, ], design = as(design, "TsparseMatrix"),
               animals = as.vector(table(histories)[histories[distinct]]))
  model <- MakeADFun(data, list(coefficients = numeric(ncol(design))), silent = TRUE)
  best <- nlminb(model$par, model$fn, model$gr, control = list(iter.max = 3000, eval.max = 5000))
  model$he(best$par)
  2 * best$objective
}

fit_one(1)
found <- sapply(seq_len(nrow(models)), function(row) {
  c(system.time(deviance <- fit_one(row))[["elapsed"]], deviance)
})
cat("\nRESULT", format(packageVersion("TMB")), sprintf("%.6f", t(found)), "\n")
