# A first look at the package, on two real data sets.

library(saekit)
options(width = 100)

cat("Hectares of corn for each segment in twelve Iowa counties\n\n")
corn <- sae_ner(corn ~ corn_pixels + soybean_pixels, iowa_segments, area = ~county)
print(corn)
cat("\n")
print(mse(corn, area_means(iowa_counties, size = ~segments)))

cat("\nMean Academic Performance Index of California's schools in 2000, by county.\n")
cat("A random sample of 200 schools is used, and all 6,194 give the true values.\n\n")
utils::data("api", package = "survey")
fit <- sae_ner(api00 ~ meals + ell + col.grad + stype, apisrs, area = ~cname)
schools <- census(apipop, sample = "included", id = ~snum)
counties <- mse(fit, schools)
counties$true <- as.vector(tapply(apipop$api00, apipop$cname, mean)[counties$area])
counties$direct <- as.vector(tapply(apisrs$api00, apisrs$cname, mean)[counties$area])
print(counties)

sampled <- counties[counties$n > 0, ]
root_error <- function(estimate) sqrt(mean((estimate - sampled$true)^2))
cat(sprintf(
  "\nRoot mean squared error in %d sampled counties: %.1f, against %.1f for the sample means.\n",
  nrow(sampled), root_error(sampled$estimate), root_error(sampled$direct)
))
cat(sprintf(
  "The intervals cover the true value in %d of %d counties.\n",
  sum(counties$lower <= counties$true & counties$true <= counties$upper), nrow(counties)
))

cat("\nA report on poverty in the 80 districts of a simulated country.\n\n")
fit <- sae_ner(income ~ age + education + employed, income_survey, ~district, transform = "log")
people <- census(income_census, weights = ~members)
districts <- sf::st_as_sf(income_districts, coords = c("east", "north")) |>
  sf::st_buffer(0.5, endCapStyle = "SQUARE")
print(diagnose(fit, people))
report <- sae_report(
  fit, people, "out/report.html", c("mean", "poverty_rate"), poverty_line = 9000,
  map = districts, title = "Income and poverty in a simulated country", seed = 1
)
cat("\nThe report is in", report, "\n")
