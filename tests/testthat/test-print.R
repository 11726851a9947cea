test_that("fits, populations, bootstraps and estimates print", {
  fit <- iowa_fit()
  means <- area_means(iowa_counties, ~segments)
  expect_snapshot({
    fit
    summary(fit)
    sae_fh(y ~ x, transform(small_areas(), y = replace(y, 1, NA)), ~d)
    means
    census(income_census, weights = ~members)
    head(mse(fit, means, c("mean", "total")), 4)
    bootstrap(fit, means, B = 20, seed = 1)
  })
})

test_that("the table has the documented shape, and survives subsetting", {
  table <- mse(iowa_fit(), area_means(iowa_counties, ~segments))
  expect_s3_class(table, c("sae_estimates", "data.frame"), exact = TRUE)
  expect_named(table, c("area", "indicator", "n", "N", "estimate", "mse", "cv", "lower", "upper"))
  expect_identical(table$area, iowa_counties$county)
  expect_output(print(table[c("area", "cv")]), "Hardin")
  expect_output(print(table[0, ]), "0 rows")
})

test_that("a fit can be updated and taken apart", {
  fit <- sae_ner(corn ~ corn_pixels + soybean_pixels, iowa_segments, ~county)
  smaller <- update(fit, . ~ . - soybean_pixels, method = "ML")
  expect_equal(coef(smaller), coef(sae_ner(corn ~ corn_pixels, iowa_segments, "county", "ML")))
  expect_equal(formula(smaller), corn ~ corn_pixels, ignore_formula_env = TRUE)
  expect_equal(
    model.frame(smaller), iowa_segments[c("corn", "corn_pixels", "county")], ignore_attr = TRUE
  )
  expect_equal(BIC(smaller), -2 * as.numeric(logLik(smaller)) + 4 * log(36))
})

test_that("a fit that has outlived its data's name can still be updated", {
  fit <- (function(gone) sae_ner(corn ~ corn_pixels, gone, ~county))(iowa_segments)
  expect_equal(coef(update(fit, . ~ . + soybean_pixels)), coef(iowa_fit()))
  expect_equal(model.matrix(fit), model.matrix(~corn_pixels, iowa_segments))
  expect_equal(labels(terms(fit)), "corn_pixels")
  expect_refused(logLik(fit, REML = FALSE), "no argument `REML`")
})
