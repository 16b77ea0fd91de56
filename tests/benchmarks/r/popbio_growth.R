# Time popbio's stochastic growth rate on the matrices in a file with one flattened matrix a row.
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.matrix(read.table(arguments[1]))
steps <- as.integer(arguments[2])
matrices <- lapply(seq_len(nrow(rows)), function(n) matrix(rows[n, ], 5, byrow = TRUE))
set.seed(1)
run <- function(maxt) popbio::stoch.growth.rate(matrices, maxt = maxt, verbose = FALSE)
# A very short run shows the cost that does not grow with the steps, which is taken off.
fixed <- system.time(run(10))[["elapsed"]]
seconds <- system.time(found <- run(steps))[["elapsed"]] - fixed
cat("RESULT", as.character(packageVersion("popbio")), seconds / steps, found$sim, found$sim.CI, "\n")
