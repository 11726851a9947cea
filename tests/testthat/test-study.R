test_that("estimated errors match the actual ones, with and without sample", {
  withr::local_seed(1)
  scores <- rbind(
    score_by_sample(model_study(150, "none", "mean", size = 50)),
    score_by_sample(
      model_study(150, "log", c("mean", "poverty_rate", "gini"), size = 50, B = 50, L = 4)
    )
  )
  # Wider than in validation/, since 150 runs leave a simulation error of about 4 %.
  expect_lt(max(abs(scores[, "relative_bias"])), 0.15)
  expect_lt(max(abs(scores[, "coverage"] - 0.945)), 0.025)
})
