expect_as_svyby <- function(ours, theirs, tolerance = 1e-10) {
  row <- match(ours$area, theirs[[1]])
  expect_close(ours$estimate, coef(theirs)[row], tolerance, floor = 1e-3)
  known <- !is.na(ours$mse)
  expect_gt(sum(known), 1)
  expect_close(ours$mse[known], survey::SE(theirs)[row][known]^2, tolerance, floor = 1e-3)
}

test_that("means and totals of a design are those of svyby", {
  designs <- api_designs()
  designs$calibrated <- survey::calibrate(designs$stratified, ~api99, c(6194, 3914069))
  designs$subset <- subset(designs$calibrated, api99 > 550)
  for (design in designs) {
    expect_as_svyby(
      sae_direct(~api00, design, ~cname), survey::svyby(~api00, ~cname, design, survey::svymean)
    )
    expect_as_svyby(
      sae_direct(~api00, design, ~cname, indicators = "total"),
      survey::svyby(~api00, ~cname, design, survey::svytotal)
    )
  }
})

test_that("replicate weights give survey's variances", {
  designs <- api_designs()
  withr::local_seed(1)
  for (design in list(
    survey::as.svrepdesign(designs$stratified, "JKn"),
    survey::as.svrepdesign(designs$stratified, "bootstrap", mse = TRUE)
  )) {
    theirs <- suppressWarnings(survey::svyby(~api00, ~cname, design, survey::svymean))
    expect_as_svyby(sae_direct(~api00, design, ~cname), theirs)
  }
})

test_that("a data frame with weights is a design of independent draws", {
  schools <- api_data("apistrat")
  design <- survey::svydesign(~1, weights = ~pw, data = schools)
  ours <- sae_direct(~api00, shuffled(schools), "cname", "pw")
  expect_as_svyby(ours, survey::svyby(~api00, ~cname, design, survey::svymean))
  kish <- tapply(schools$pw, schools$cname, function(w) sum(w)^2 / sum(w^2))
  expect_close(ours$n_eff, kish[ours$area])
  both <- function(...) {
    sae_direct(~api00, ..., indicators = c("poverty_rate", "poverty_gap", "median", "gini"))$mse
  }
  expect_equal(both(schools, ~cname, ~pw), both(design, ~cname), tolerance = 1e-10)
})

test_that("one unit or one cluster gives no variance, and the reason", {
  design <- api_designs()$clustered
  table <- sae_direct(~api00, design, ~cname)
  clusters <- tapply(design$variables$dnum, design$variables$cname, function(d) length(unique(d)))
  expect_equal(is.na(table$mse), as.vector(clusters[table$area] == 1))
  expect_equal(unique(table$reason[table$n == 1]), "one unit")
  expect_equal(unique(table$reason[table$n > 1 & is.na(table$mse)]), "one cluster")
  equal <- sae_direct(~y, data.frame(a = c(1, 1, 2, 2), y = c(0.1, 0.1, 1, 2)), ~a)
  expect_equal(equal$reason, c("all values equal", NA))
  expect_equal(equal$mse, c(0, 0.25))
})

test_that("the baselines are those of the sae package", {
  survey <- peer_data("incomedata", "sae")
  sizes <- peer_data("sizeprov", "sae")
  areas <- area_means(sizes, ~Nd)
  theirs <- with(survey, sae::direct(income, prov, weight, sizes[c("prov", "Nd")]))
  direct <- sae_direct(
    ~income, survey, ~prov, ~weight, newdata = areas, estimator = "HT", sampling = "poisson"
  )
  expect_close(direct[c("estimate", "mse")], cbind(theirs$Direct, theirs$SD^2), 1e-10)
  simple <- with(survey, sae::direct(income, prov, domsize = sizes[c("prov", "Nd")]))
  expect_close(
    sae_direct(~income, survey, ~prov, newdata = areas)[c("estimate", "mse")],
    cbind(simple$Direct, simple$SD^2), 1e-10
  )

  wide <- peer_data("sizeprovedu", "sae")[-1]
  names(wide)[-1] <- 0:3
  cells <- data.frame(prov = wide$prov, educ = rep(0:3, each = nrow(wide)), N = unlist(wide[-1]))
  synthetic <- sae_synthetic(
    income ~ educ, survey, ~prov, census(cells, ~N), ~weight, method = "poststratified",
    estimator = "HT"
  )
  pssynt <- with(survey, sae::pssynt(income, weight, educ, wide))
  expect_close(synthetic$estimate, pssynt$PsSynthetic, 1e-10)
  sizes$Nd <- rowSums(wide[-1])
  for (delta in c(1, 1.5)) {
    ssd <- with(survey, sae::ssd(
      prov, weight, sizes[c("prov", "Nd")], theirs[c("Domain", "Direct")], pssynt, delta
    ))
    ours <- sae_composite(direct, synthetic, delta = delta)
    expect_close(ours[c("estimate", "weight")], ssd[c("ssd", "CompWeight")], 1e-10)
  }
})

test_that("inequality and poverty are those of laeken", {
  people <- peer_data("eusilc", "laeken")
  ours <- sae_direct(
    ~eqIncome, people, ~db040, ~rb050, indicators = c("gini", "qsr", "poverty_rate")
  )
  theirs <- function(fn) {
    fn("eqIncome", "rb050", breakdown = "db040", data = people)$valueByStratum$value
  }
  expected <- rbind(theirs(laeken::gini) / 100, theirs(laeken::qsr), theirs(laeken::arpr) / 100)
  expect_close(ours$estimate, expected, 1e-10)
})

test_that("linearised variances are those of repeated samples", {
  withr::local_seed(1)
  indicators <- list(
    "poverty_rate", "poverty_gap", "median", "gini", "qsr",
    spread = function(y, w) sqrt(weighted.mean((log(y) - weighted.mean(log(y), w))^2, w))
  )
  runs <- replicate(400, {
    units <- data.frame(area = 1:2, y = rlnorm(400, 0, 0.6), w = runif(400, 1, 3))
    as.matrix(sae_direct(~y, units, ~area, ~w, indicators = indicators)[c("estimate", "mse")])
  })
  both_areas <- function(values) rowSums(matrix(values, ncol = 2))
  expect_close(both_areas(rowMeans(runs[, 2, ])), both_areas(apply(runs[, 1, ], 1, var)), 0.2)
})

test_that("synthetic, GREG and composite estimates follow their formulas", {
  world <- weighted_world()
  survey <- world$survey
  model <- lm(y ~ x + kind, survey, weights = w)
  expected <- tapply(predict(model, world$census), world$census$area, mean)
  synthetic <- sae_synthetic(y ~ x + kind, survey, ~area, world$census, ~w)
  expect_close(synthetic$estimate, expected)
  greg <- sae_direct(y ~ x + kind, survey, ~area, ~w, newdata = world$census)
  corrections <- tapply(survey$w * residuals(model), survey$area, sum) / 40
  expect_close(greg$estimate[1:10], expected[1:10] + corrections)
  expect_equal(greg$reason[11:12], rep("no sample", 2))

  strata <- tapply(survey$w * survey$y, survey$kind, sum) / tapply(survey$w, survey$kind, sum)
  expect_close(
    sae_synthetic(y ~ kind, survey, ~area, world$census, ~w, method = "poststratified")$estimate,
    tapply(strata[world$census$kind], world$census$area, mean)
  )

  direct <- sae_direct(~y, survey, ~area, ~w)
  share <- synthetic$mse[1:10] / (synthetic$mse[1:10] + direct$mse)
  mixed <- function(share) {
    c(share * direct$estimate + (1 - share) * expected[1:10], expected[11:12])
  }
  expect_close(sae_composite(shuffled(direct), synthetic, "mse")$estimate, mixed(share))
  expect_close(sae_composite(direct, synthetic, 0.3)$estimate, mixed(0.3))
  expect_close(sae_composite(direct, synthetic, ~ n / 12)$estimate, mixed(direct$n / 12))
  expect_refused(sae_composite(direct, synthetic, 2), "from 0 to 1")
})

test_that("a variance function pools, and fills in what is missing", {
  direct <- sae_direct(~api00, api_designs()$stratified, ~cname)
  smooth <- smooth_variance(direct)
  pooled <- weighted.mean(direct$mse * direct$n_eff, direct$n - 1, na.rm = TRUE)
  expect_close(smooth$mse, pooled / direct$n_eff)
  expect_equal(smooth$mse_direct, direct$mse)
  expect_close(smooth$upper - smooth$estimate, qnorm(0.975) * sqrt(smooth$mse))
  model <- glm(mse ~ log(n), Gamma("log"), direct, n - 1, epsilon = 1e-14, maxit = 200)
  expected <- predict(model, direct, "response")
  expect_close(smooth_variance(direct, ~ log(n))$mse, expected, 1e-6)
  expect_close(
    smooth_variance(direct, ~ log(n), "missing")$mse,
    ifelse(is.na(direct$mse), expected, direct$mse), 1e-6
  )

  counties <- aggregate(api99 ~ cname, api_data("apipop"), mean)
  fit <- function(table) {
    areas <- merge(table, counties, by.x = "area", by.y = "cname")
    sae_fh(estimate ~ api99, areas, vardir = ~mse, area = ~area, method = "ADM")
  }
  expect_refused(fit(direct), "smooth_variance")
  expect_equal(mse(fit(smooth))$n, direct$n)
})

test_that("design-based estimators refuse what they cannot do", {
  survey <- weighted_world()$survey
  expect_refused(sae_direct(~y, survey, ~area, ~w, estimator = "HT"), "sizes")
  expect_refused(sae_direct(~y, survey, ~area, indicators = "total"), "needs `weights`")
  expect_refused(sae_synthetic(y + x ~ 1, survey, ~area, survey), "one variable")
  expect_refused(sae_direct(y ~ x, survey, ~area), "`newdata` is needed")
  expect_refused(sae_direct(~y, transform(survey, w = -w), ~area, ~w), "is negative")
  expect_refused(sae_direct(~api00, api_designs()$stratified, ~cname, ~pw), "its own")
})

test_that("on real schools, weights undo an informative design", {
  withr::local_seed(1)
  scores <- school_study(8, "informative")
  expect_lt(abs(scores["pseudo-EBLUP", "bias"]), scores["nested error", "bias"] / 2)
  expect_lt(scores["pseudo-EBLUP", "true_error"], scores["direct", "true_error"])
})
