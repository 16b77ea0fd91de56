# Runs one chain of the hoopoes' integrated model in an installed copy of JAGS, and writes its draws.
# usage: Rscript jags_hoopoe.R hoopoe.rda MODEL.jags ITERATIONS SEED DRAWS.csv
suppressMessages(library(rjags))

arguments <- commandArgs(trailingOnly = TRUE)
load(arguments[1])
iterations <- as.integer(arguments[3])
count <- as.numeric(hoopoe$count)
years <- length(count)

# By stage at release, year of release, and the interval that ends in the next capture, or never.
m_array <- array(0, c(2, years - 1, years))
for (bird in seq_len(nrow(hoopoe$ch))) {
  seen <- which(hoopoe$ch[bird, ] > 0)
  stages <- c(hoopoe$age[bird], rep(2, length(seen) - 1))
  cells <- cbind(stages, seen, c(seen[-1] - 1, years))[seen < years, , drop = FALSE]
  m_array[cells] <- m_array[cells] + 1
}

broods <- hoopoe$reproInd
data <- list(years = years, count = count, m_array = m_array, released = apply(m_array, 1:2, sum),
             brood = broods$f, brood_year = broods$year - min(broods$year) + 1,
             first_mean = count[1] * c(mean(broods$f) / 2, 1))
third <- round(pmin(count[-1], count[-years]) / 3)
start <- list(first = data$first_mean, fledglings = c(NA, 3 * count[-1]), recruits = third,
              survivors = third, immigrants = count[-1] - 2 * third,
              log_young = rep(log(mean(broods$f)), years), births_level = log(mean(broods$f)),
              .RNG.name = "base::Mersenne-Twister", .RNG.seed = as.integer(arguments[4]))

model <- jags.model(arguments[2], data, start, n.adapt = iterations / 10, quiet = TRUE)
watched <- c("rate", "autocorrelation", "births_level", "births_sd", "dispersion", "survival_level",
             "survival_sd", "resighting", "immigration_level", "immigration_sd", "counting_cv")
draws <- coda.samples(model, watched, iterations, progress.bar = "none")[[1]]
write.csv(draws, arguments[5], row.names = FALSE)
cat("\nRESULT", format(jags.version()), "\n")
