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

cat("\nA report on poverty in the 80 districts of a simulated country.\n\n")
fit <- sae_flex(income ~ age + education + employed, income_survey, ~district)
people <- census(income_census, weights = ~members)
districts <- sf::st_as_sf(income_districts, coords = c("east", "north")) |>
  sf::st_buffer(0.5, endCapStyle = "SQUARE")
print(diagnose(fit, people))
report <- sae_report(
  fit, people, "out/report.html", c("mean", "poverty_rate"), poverty_line = 9000,
  map = districts, title = "Income and poverty in a simulated country", seed = 1
)
cat("\nThe report is in", report, "\n")
