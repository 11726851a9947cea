test_that("the Iowa data equal the copy in sae", {
  segments <- peer_data("cornsoybean", "sae")[-33, ]
  counties <- peer_data("cornsoybeanmeans", "sae")
  expect_equal(data.matrix(iowa_segments), data.matrix(segments), ignore_attr = TRUE)
  expect_equal(data.matrix(iowa_counties), data.matrix(counties[c(1, 4:6)]), ignore_attr = TRUE)
})

test_that("the batters equal the copy in pscl", {
  peer <- peer_data("EfronMorris", "pscl")
  expect_equal(as.character(batters$player), as.character(peer$name))
  expect_equal(
    batters[c("hits", "later_at_bats", "later_average")], peer[c("r", "n", "p")], ignore_attr = TRUE
  )
})

test_that("the simulated survey is part of its census, and its errors cover the truth", {
  expect_equal(
    income_survey[names(income_census)], income_census[income_survey$household, ],
    ignore_attr = TRUE
  )
  fit <- sae_ner(income ~ age + education + employed, income_survey, ~district, transform = "log")
  table <- mse(fit, census(income_census, weights = ~members), "poverty_rate", 9000, seed = 1)
  expect_equal(sum(table$n == 0), 12)
  expect_gt(
    mean(table$lower < income_districts$poverty_rate & income_districts$poverty_rate < table$upper),
    0.88
  )
})
