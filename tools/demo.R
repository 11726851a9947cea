# A first look at the package, on two real data sets.

library(saekit)
options(width = 100)

cat("Hectares of corn for each segment in twelve Iowa counties\n\n")
corn <- sae_ner(corn ~ corn_pixels + soybean_pixels, iowa_segments, area = ~county)
print(corn)
cat("\n")
print(mse(corn, area_means(iowa_counties, size = ~segments)))

cat("\nWeekly wages of 29,501 people in the United States' census of 2000, in 51 states.\n")
cat("A random 2,000 are the survey, and all give the true values.\n\n")
workers <- transform(wooldridge::census2000, wage = exp(lweekinc))
formula <- wage ~ educ + exper + expersq
line <- 0.6 * median(workers$wage)
set.seed(1)
fit <- sae_flex(formula, workers[sample(nrow(workers), 2000), ], ~state)
print(fit)
cat("\n")
states <- mse(fit, workers, "poverty_rate", line)
states$true <- as.vector(
  tapply(workers$wage < line, workers$state, mean)[as.character(states$area)]
)
print(states)

cat("\nThe same on 20 samples, beside the usual model for the logarithm.\n\n")
by_model <- function(model, ...) {
  function(survey, census, indicators) {
    mse(model(formula, survey, ~state, ...), census, indicators, line, B = 50)
  }
}
print(design_study(
  workers, ~wage, ~state,
  list(flexible = by_model(sae_flex), log = by_model(sae_ner, transform = "log")),
  n = 2000, indicators = c("mean", "poverty_rate"), runs = 20, seed = 1
))

cat("\nA release for the 48 adjoining states and Washington DC, from a sample of 3,000.\n\n")
map <- spData::us_states
workers <- droplevels(subset(workers, state %in% map$NAME))
regions <- c(setNames(as.character(state.region), state.name), `District of Columbia` = "South")
workers$region <- regions[as.character(workers$state)]
survey <- workers[sample(nrow(workers), 3000), ]
survey$weight <- nrow(workers) / 3000
fit <- sae_flex(formula, survey, ~state, weights = ~weight)
levels <- list(state = ~state, region = ~region, nation = ~1)
release <- bootstrap(fit, workers, c("poverty_rate", "mean", "gini"), 400, by = levels, seed = 1) |>
  benchmark("direct", by = ~region) |>
  mse() |>
  flag_reliability()
print(subset(release, level != "state"))
sae_report(
  release, file = "out/report.html", map = map, area = ~NAME, diagnostics = diagnose(fit, workers),
  title = "Low pay in the United States, 2000",
  labels = c(poverty_rate = "Share paid under $400 a week", wage = "weekly wage", units = "workers")
)
write_estimates(release, "out/estimates.xlsx", suppress = TRUE)
cat("\nThe report is in out/report.html, and its figures in out/estimates.xlsx.\n")
