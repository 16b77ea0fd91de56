# Times an installed copy of marked on Jolly-Seber models of the dippers, with standard errors.
# usage: Rscript marked_jolly_seber.R FILE.inp
suppressMessages(library(marked))

lines <- sub(";", "", grep(";", readLines(commandArgs(trailingOnly = TRUE)[1]), value = TRUE))
rows <- read.table(text = lines, colClasses = c("character", "numeric", "numeric"))
dippers <- data.frame(ch = rows[[1]], freq = c(rows[[2]], rows[[3]]),
                      sex = factor(rep(c("male", "female"), each = nrow(rows))))
dippers <- dippers[dippers$freq > 0, ]
models <- list(
  list(Phi = ~1, p = ~1, pent = ~1, N = ~sex),
  list(Phi = ~ sex * time, p = ~sex, pent = ~ sex * time, N = ~sex)
)

# The superpopulation: the animals that were caught, and those that marked says were not.
fit_once <- function(formulas) {
  processed <- process.data(dippers, model = "JS", groups = "sex")
  fit <- crm(processed, make.design.data(processed), hessian = TRUE,
             model.parameters = lapply(formulas, function(model) list(formula = model)))
  sum(dippers$freq) + sum(exp(cumsum(fit$results$beta$N)))
}

fit_once(models[[1]])  # loads what it needs, and is not timed
found <- sapply(models, function(model) c(system.time(size <- fit_once(model))[["elapsed"]], size))
cat("\nRESULT", format(packageVersion("marked")), sprintf("%.6f", t(found)), "\n")
