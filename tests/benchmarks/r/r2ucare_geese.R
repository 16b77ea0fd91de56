# Times an installed copy of R2ucare on its five multistate tests.
# usage: Rscript r2ucare_geese.R FILE.inp
library(R2ucare)
set.seed(1)

geese <- read.table(commandArgs(trailingOnly = TRUE)[1], colClasses = "character")
states <- do.call(rbind, lapply(strsplit(geese[[1]], ""), as.numeric))
animals <- as.numeric(geese[[2]])

tests <- list(test3Gsr, test3Gsm, test3Gwbwa, testMitec, testMltec)
seconds <- system.time(found <- sapply(tests, function(test) test(states, animals)[[1]][1:2]))
cat("\nRESULT", format(packageVersion("R2ucare")), seconds[["elapsed"]], found, "\n")
