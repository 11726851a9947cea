# Draws the README's map, from the simulated income data.

library(saekit)

fit <- sae_ner(income ~ age + education + employed, income_survey, ~district, transform = "log")
poverty <- predict(fit, census(income_census, weights = ~members), "poverty_rate", 9000)
districts <- sf::st_as_sf(income_districts, coords = c("east", "north")) |>
  sf::st_buffer(0.5, endCapStyle = "SQUARE")
ggplot2::ggsave(
  "man/figures/poverty.png", plot(poverty, map = districts),
  width = 5, height = 3.1, dpi = 90, bg = "white"
)
