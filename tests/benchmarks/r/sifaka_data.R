# The simulated sifaka and the 32 models, for the two scripts that fit them.
arguments <- commandArgs(trailingOnly = TRUE)
sightings <- read.csv(arguments[1], skip = 1)
rain <- read.csv(arguments[2], skip = 1)
stages <- tapply(sightings$stage, list(sightings$animal, sightings$year), max, default = 0)
rain_of <- function(year) as.vector(scale(rain$rain_mm))[match(year, rain$year)]

effects <- c("", "* time", "* rain", "* lagged")
models <- expand.grid(p = paste("~ seen", effects[1:2]), Psi = paste("~ move", effects),
                      S = paste("~ stratum", effects), stringsAsFactors = FALSE)
