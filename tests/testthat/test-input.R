world <- small_world()
fit <- fit_world(world, transform = "log")

edited <- function(data, column, rows, value) {
  data[[column]][rows] <- value
  data
}

test_that("messages name the column, the rows and the way out", {
  expect_snapshot(error = TRUE, {
    sae_ner(y ~ x + (1 | area), world$survey, ~area)
    sae_ner(y ~ x + knd, world$survey, ~area)
    sae_ner(y ~ x, world$survey, area)
    sae_ner(y ~ x, edited(world$survey, "y", c(4, 9), c(0, -2.5)), ~area, transform = "log")
    sae_ner(y ~ x, edited(world$survey, "y", 3, "n/a"), ~area)
    sae_fh(y ~ x, edited(small_areas(), "d", 2:8, -1), ~d)
    sae_fh(y ~ x, edited(small_areas(), "code", 2, 5), ~d, ~code)
    predict(fit, edited(world$census, "kind", c(90, 300), "{new}"))
    predict(fit, edited(world$census, "x", 17, NA))
    predict(fit, transform(world$census, area = area + 100))
    predict(fit, world$census[!duplicated(world$census$area), ])
    mse(fit, world$census, povery_line = 3)
    mse(fit, world$census, method = "analytic")
  })
})

test_that("a survey that cannot be fitted is refused", {
  survey <- world$survey
  expect_refused(sae_ner(y ~ x, as.matrix(survey), ~area), "data frame")
  expect_refused(sae_ner(y ~ x, survey[0, ], ~area), "no rows")
  expect_refused(sae_ner(~x, survey, ~area), "response")
  expect_refused(sae_ner(y ~ x, survey), "`area` must be given")
  expect_refused(sae_ner(y ~ x, survey, ~ area + sex), "paste")
  expect_refused(sae_ner(y ~ 0, survey, ~area), "intercept")
  expect_refused(sae_ner(y ~ x, survey, ~area, method = "reml"), "\"REML\"")
  expect_refused(sae_ner(y ~ x, survey, ~area, transfrom = "log"), "Did you mean `transform`")
  expect_refused(sae_ner(y ~ x, survey, ~area, lambda = 1), "no meaning")
  expect_refused(sae_ner(y ~ x, edited(survey, "y", 5, Inf), ~area), "row 5")
  expect_refused(sae_ner(y ~ x, edited(survey, "x", 6, -Inf), ~area), "`x`.*row 6")
  expect_refused(sae_ner(y ~ log(x), edited(survey, "x", 7, 0), ~area), "log\\(x\\).*row 7")
  expect_refused(sae_ner(log(y) ~ x, edited(survey, "y", 8, -1), ~area), "row 8")
  expect_refused(sae_ner(y ~ x, transform(survey, y = 1), ~area), "every row")
  expect_refused(sae_ner(y ~ x, transform(survey, x = NA), ~area), "Every row")
  expect_refused(sae_ner(y ~ kind, transform(survey, kind = "a"), ~area), "one level")
  expect_refused(sae_ner(y ~ x, transform(survey, area = 1), ~area), "at least 2 areas")
  expect_refused(sae_ner(y ~ x, survey, ~id), "sae_fh")
  expect_refused(sae_ner(y ~ factor(area), survey, ~area), "tell all")
  expect_refused(
    sae_ner(y ~ x, transform(survey, y = 2 * x + area^2), ~area), "exactly", "saekit_error_fit"
  )
  expect_refused(
    sae_ner(y ~ x, transform(survey, y = 1e200 * y), ~area), "overflow", "saekit_error_fit"
  )
  expect_refused(sae_fh(y ~ x, small_areas(m = 2), ~d), "cannot determine")
  expect_refused(sae_fh(y ~ x, edited(small_areas(), "d", 4, NA), ~d), "missing.*row 4")
  expect_refused(sae_fh(y ~ x, edited(small_areas(), "x", 4, NA), ~d), "missing.*row 4")
})

test_that("a vector outside the data is never taken for a column", {
  outside <- world$survey$x
  size <- 40
  expect_refused(sae_ner(y ~ outside, world$survey, ~area), "no column `outside`")
  expect_refused(sae_ner(y ~ I(x * outside), world$survey, ~area), "no column `outside`")
  expect_refused(census(world$census, ~size), "no column `size`")
})

test_that("a population or a request that cannot be served is refused", {
  units <- world$census
  expect_refused(predict(fit), "`newdata` is needed")
  expect_refused(predict(fit, 1:3), "census")
  expect_refused(predict(fit, units[-4]), "no column `x`")
  expect_refused(predict(fit, edited(units, "area", 5, NA)), "`area`.*row 5")
  expect_refused(predict(fit, edited(units, "x", 200, Inf)), "row 200")
  expect_refused(predict(fit, edited(units, "x", 201, "1,5")), "row 201")
  expect_refused(predict(fit, edited(units, "sex", 9, " "), by = ~sex), "row 9")
  expect_refused(predict(fit, area_means(units[!duplicated(units$area), ])), "untransformed")
  expect_refused(predict(fit_world(world), area_means(units)), "more than one row")
  expect_refused(predict(iowa_fit(), area_means(iowa_counties), "total"), "size")
  expect_refused(predict(iowa_fit(), area_means(iowa_counties, ~2)), "fewer units")
  expect_refused(predict(sae_fh(y ~ x, small_areas(), ~d), indicators = "gini"), "area-level")
  expect_refused(census(edited(units, "members", 3, 0), weights = ~members), "zero.*row 3")
  expect_refused(census(units, id = ~id), "included")
  expect_refused(predict(fit, census(units, ~1.5), "gini"), "whole number")
  expect_refused(predict(fit, units, "q100"), "no indicator")
  expect_refused(predict(fit, units, c("mean", "mean")), "more than once")
  expect_refused(predict(fit, units, additive(log)), "need names")
  expect_refused(predict(fit, units, list(a = function(y) 1)), "function\\(y, w\\)")
  expect_refused(predict(fit, units, "poverty_gap", -1), "positive")
  expect_refused(mse(fit, units, B = 1), "at least 2")
  expect_refused(mse(fit, units, level = 95), "between 0 and 1")
  expect_refused(mse(fit, units, seed = 0.5), "whole")
  expect_refused(bootstrap(fit, units, type = "synthetic"), "predictor")
  expect_refused(mse(lm(y ~ x, world$survey)), "must be a model")
  expect_refused(mse(fit, units, B = 1e9), "at most", "saekit_error_limit")
  expect_refused(predict(fit, census(units, ~1e8), "gini"), "at once", "saekit_error_limit")
  expect_refused(
    predict(fit, edited(units, "x", 1, 1e8), list(a = additive(sqrt))), "apart",
    "saekit_error_limit"
  )
})

test_that("sampled units that cannot be found are refused", {
  units <- world$census
  gone <- units[-world$survey$id[3], ]
  expect_refused(predict(fit, census(gone, sample = "included", id = ~id)), "not found.*row 3")
  expect_refused(
    predict(fit, census(rbind(units, units), sample = "included", id = ~id)), "repeats"
  )
  expect_refused(
    predict(fit, census(transform(units, x = x + 0.5), sample = "included")), "too few"
  )
  bare <- sae_ner(y ~ x + kind, world$survey[c("y", "x", "kind", "area")], ~area)
  expect_refused(
    predict(bare, census(units, weights = ~members, sample = "included")), "different `weights`"
  )
  expect_refused(
    predict(bare, census(world$rest, weights = ~members, sample = "excluded")), "members"
  )
  expect_refused(predict(bare, census(units, sample = "included"), by = ~sex), "unknown")
  expect_equal(predict(bare, units, by = ~sex)$n, c(NA_integer_, NA))
  expect_equal(
    predict(bare, census(units, weights = ~x, sample = "included"), by = ~region),
    predict(
      fit_world(world), census(units, weights = ~x, sample = "included", id = ~id), by = ~region
    )
  )
})

test_that("a term that depends on the other rows is refused when predicting", {
  for (formula in list(y ~ I(x - mean(x)), y ~ cut(x, 3), y ~ ave(x, area), y ~ rank(x))) {
    expect_refused(predict(sae_ner(formula, world$survey, ~area), world$census), "which other rows")
  }
})

test_that("rows with missing values are dropped and counted, and aliased columns named", {
  gaps <- edited(edited(edited(world$survey, "y", 2, NA), "kind", 5, ""), "area", 9, NA)
  expect_message(
    dropped <- sae_ner(y ~ x + kind, gaps, ~area), "3 rows: 2, 5 and 9", class = "saekit_message"
  )
  kept <- sae_ner(y ~ x + kind, gaps[-c(2, 5, 9), ], ~area)
  expect_identical(residuals(dropped), residuals(kept))
  expect_warning(predict(dropped, census(world$rest, sample = "excluded")), "dropped 3 rows")
  expect_warning(
    aliased <- sae_ner(y ~ x + I(2 * x + 1) + kind, world$survey, ~area), "I\\(2 \\* x \\+ 1\\)"
  )
  expect_equal(mse(aliased, world$census), mse(fit_world(world), world$census))
})

test_that("area codes meet across types and spellings, and results keep the census's", {
  expected <- predict(fit, world$census)$estimate
  meet <- function(in_survey, in_census) {
    other <- list(survey = transform(world$survey, area = in_survey[area]))
    table <- predict(
      fit_world(other, transform = "log"), transform(world$census, area = in_census[area])
    )
    expect_identical(class(table$area), class(in_census))
    expect_close(table$estimate[match(in_census, table$area)], expected)
  }
  meet(1e5 * 1:12, as.character(100000L * 1:12))
  meet(paste0("1234567890123", 10:21), 123456789012300 + 10:21)
  meet(iconv(paste0("\u00e9", 1:12), "UTF-8", "latin1"), factor(paste0("e\u0301", 1:12, "\u00a0")))
  expect_message(meet(1:12, sprintf("%02d", 1:12)), "leading zeros")
  expect_message(meet(letters[1:12], LETTERS[1:12]), "letter case")
  expect_refused(meet(1:12, c("01", 2:11, "001")), "only one way")
})

test_that("a user's indicator that fails or misbehaves gives a classed error", {
  broken <- list(
    `failed.*no luck` = function(y, w) stop("no luck"),
    `one number in all` = function(y, w) range(y),
    `one number for each` = additive(mean), `not finite` = additive(function(y) 1 / (y > 10))
  )
  for (pattern in names(broken)) {
    expect_refused(mse(fit, world$census, list(own = broken[[pattern]]), B = 5), pattern)
  }
})

test_that("an edited fit is an error, not a crash", {
  for (field in c("x", "q", "basis", "y", "start", "keys")) {
    damaged <- fit
    damaged$survey[[field]] <- damaged$survey[[field]][-1]
    expect_refused(.Call(ffi_fit, core_spec(damaged)), "damaged")
  }
  expect_refused(predict(replace(fit, "beliefs", 1), world$census), "damaged")
  expect_refused(predict(replace(fit, "format", 99L), world$census), "newer version")
})

test_that("weights and groups mean in the survey what they mean in the census", {
  linear <- fit_world(world)
  expect_refused(
    predict(linear, census(world$rest, weights = ~ members / sum(members), sample = "excluded")),
    "plain column"
  )
  expect_equal(predict(linear, world$census, by = ~ cut(id, 7))$n[2], NA_integer_)
  reversed <- transform(world$rest, kind = factor(kind, c("c", "b", "a")))
  by_code <- predict(linear, census(reversed, sample = "excluded"), by = ~ as.integer(kind))
  expect_equal(
    rev(by_code$estimate),
    predict(linear, census(world$rest, sample = "excluded"), by = ~kind)$estimate
  )
  gaps <- sae_ner(y ~ x, edited(world$survey, "sex", 1, NA), ~area)
  expect_equal(predict(gaps, world$census, by = ~sex)$n, c(NA_integer_, NA))
})

test_that("dates are covariates, in a census and in area means", {
  dated <- function(data) transform(data, x = as.Date("2020-01-01") + x)
  means <- aggregate(x ~ area, world$census, mean)
  expected <- predict(sae_ner(y ~ x, world$survey, ~area), world$census)$estimate
  on_dates <- sae_ner(y ~ x, dated(world$survey), ~area)
  expect_close(predict(on_dates, dated(world$census))$estimate, expected)
  expect_close(predict(on_dates, area_means(dated(means)))$estimate, expected)
})
