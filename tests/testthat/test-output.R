world <- small_world()
fit <- fit_world(world)
table <- mse(fit, world$census)

awkward <- c("=1+1", "<b>x</b>", "007", "@SUM(A1)", "a|b *c* `d`", "\u00c9vora", "$x$ \\", "-2+3")
awkward <- c(awkward, "<script>alert(1)</script>", "```", "a\"b,c", "1e5")
named <- lapply(world[c("survey", "census")], function(rows) transform(rows, area = awkward[area]))
named_fit <- fit_world(named)

test_that("a summary has the gain over the direct estimator, and the shares under each CV", {
  direct <- sae_direct(~y, world$survey, ~area)
  summary <- summary(table, direct, c(0.1, 0.25))
  expect_close(summary$gain, median(direct$mse / table$mse[1:10]))
  expect_equal(summary$under_10, mean(table$cv <= 0.1))
  expect_equal(summary$direct_under_25, sum(direct$cv <= 0.25) / 12)
  pooled <- sigma(lm(y ~ factor(area), world$survey))^2 / table$n[1:10]
  expect_close(summary(table)$gain, median(pooled / table$mse[1:10]))
  expect_close(summary(mse(fit, world$census, "total"))$gain, summary(table)$gain)
  expect_output(print(summary), "gain over direct")
  expect_named(
    summary(predict(fit, world$census)), c("indicator", "areas", "sampled", "min", "median", "max")
  )
})

test_that("cells are marked to publish, qualify or suppress", {
  cells <- data.frame(estimate = 1, cv = c(0.1, 0.2, 0.4, NA, 0.1, 0), n = c(9, 9, 9, 9, 4, 9))
  cells$reason <- c(rep(NA, 5), "all values equal")
  marks <- function(...) as.integer(flag_reliability(cells, ...)$reliability)
  expect_equal(marks(), c(1, 2, 3, 3, 1, 3))
  expect_equal(marks(0.2, 0.5, min_n = 5), c(1, 1, 2, 3, 2, 3))
  expect_refused(marks(16.6, 33.3), "fractions")
  expect_refused(flag_reliability(predict(fit, world$census)), "no errors")
})

test_that("estimates keep their heading among other tables, unless it may be wrong", {
  need_peer("dplyr")
  regions <- unique(world$census[c("area", "region")])
  kept <- list(
    merge(table, regions), subset(table, n > 3, -N), rbind(table[7:12, ], table[1:6, ]),
    dplyr::filter(table, n > 3), dplyr::mutate(table, se = sqrt(mse)), dplyr::arrange(table, cv),
    dplyr::left_join(table, regions, "area"), dplyr::select(table, area, indicator, estimate)
  )
  for (own in kept) {
    expect_s3_class(own, "sae_estimates")
    expect_output(print(own), "# EBLUP estimates of y")
    expect_equal(own$estimate, table$estimate[own$area])
  }
  expect_equal(dplyr::summarise(dplyr::group_by(table, n > 0), k = dplyr::n())$k, c(2, 10))
  other <- mse(fit, world$census, type = "synthetic")
  for (mixed in list(rbind(table, other), dplyr::bind_rows(table, other))) {
    expect_false(any(startsWith(capture.output(mixed), "#")))
  }
  percent <- dplyr::mutate(predict(fit, world$census), estimate = 100 * estimate)
  expect_refused(benchmark(percent, "direct"), "does not know")
})

test_that("broom's generics work", {
  need_peer("generics")
  tidy <- generics::tidy(fit, conf.int = TRUE)
  expect_equal(tidy$estimate, unname(c(coef(fit), varcomp(fit))))
  expect_close(tidy[1:4, c("conf.low", "conf.high")], confint(fit))
  expect_equal(generics::glance(fit)$AIC, AIC(fit))
  expect_close(generics::glance(fit)[8:9], diagnose(fit)$r_squared)
  rows <- generics::augment(fit_world(list(survey = shuffled(world$survey))))
  expect_close(rows$.fitted + rows$.resid, rows$y)
  expect_equal(generics::tidy(table)$std.error, sqrt(table$mse))
  boot <- bootstrap(fit, B = 10, seed = 1)
  expect_close(generics::tidy(boot)$std.error, apply(boot$parameters, 2, sd))
})

test_that("names stay text in CSV and in a workbook", {
  for (package in c("openxlsx", "readxl")) need_peer(package)
  estimates <- mse(named_fit, named$census)
  folder <- withr::local_tempdir()
  csv <- read.csv(
    write_estimates(estimates, file.path(folder, "a.csv")),
    colClasses = c(area = "character"), encoding = "UTF-8"
  )
  expect_equal(csv$area, sub("^([-=@])", "'\\1", estimates$area))
  expect_close(csv[5:9], estimates[5:9], 1e-14)
  book <- write_estimates(estimates, file.path(folder, "a.xlsx"))
  expect_equal(readxl::read_excel(book)$area, estimates$area)
  expect_close(readxl::read_excel(book)[5:9], estimates[5:9], 1e-14)
  sheet <- utils::unzip(book, "xl/worksheets/sheet1.xml", exdir = withr::local_tempdir())
  expect_false(any(grepl("<f>", readLines(sheet, warn = FALSE))))

  write_estimates(data.frame(area = c(1e5, 123456789012345)), book)
  expect_equal(readxl::read_excel(book)$area, c("100000", "123456789012345"))
  expect_error(write_whole(book, function(path) stop("full disk")), "full disk")
  expect_equal(nrow(readxl::read_excel(book)), 2)
  expect_equal(list.files(folder, all.files = TRUE, no.. = TRUE), c("a.csv", "a.xlsx"))
  expect_refused(write_estimates(estimates, file.path(folder, "a.txt")), "ends in")
})

test_that("a knitted document has a table and no progress bar", {
  need_peer("knitr")
  withr::local_options(cli.progress_show_after = 0)
  code <- c("```{r, echo = FALSE}", "mse(fit, world$census, method = 'bootstrap', seed = 1)", "```")
  lines <- strsplit(knitr::knit(text = code, quiet = TRUE), "\n")[[1]]
  expect_equal(sum(startsWith(lines, "|")), 14)
  expect_false(any(grepl("Estimating|^##", lines)))
})
