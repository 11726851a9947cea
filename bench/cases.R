# The benchmark's cases. Each returns its rows of the table, from compare().
#
# A peer that takes seconds for each bootstrap replicate is timed at two small values of B, and the
# line through those is extended to B = 200.

bench_fay_herriot <- function() {
  areas <- simulated_areas(3143)
  x <- stats::model.matrix(area_formula, areas)
  ours <- seconds(mse(sae_fh(area_formula, areas, ~variance, ~code)))
  fastsae <- function(data) {
    seconds(fastsae::eblup_fh(area_formula, "variance", "code", data, print_result = FALSE))
  }
  more <- simulated_areas(31430)
  rbind(
    compare("Fay-Herriot REML with MSE, 3,143 areas", ours, "hbsae::fSAE.Area", 20, seconds(
      hbsae::fSAE.Area(areas$y, areas$variance, x, method = "REML", silent = TRUE)
    )),
    compare("Fay-Herriot REML with MSE, 3,143 areas", ours, "fastsae::eblup_fh", 1, fastsae(areas)),
    compare(
      "The same on 31,430 areas", seconds(mse(sae_fh(area_formula, more, ~variance, ~code))),
      "fastsae::eblup_fh", 1, fastsae(more)
    )
  )
}

spanish_formula <- income ~ age2 + age3 + age4 + age5 + nat1 + educ1 + educ3 + labor1 + labor2

bench_eblup <- function() {
  survey <- peer_data("incomedata", "sae")
  sizes <- peer_data("sizeprov", "sae")
  # sae ships the covariates' means for five provinces only, so the survey's own stand in.
  means <- stats::aggregate(survey[all.vars(spanish_formula)[-1]], survey["prov"], mean)
  population <- area_means(cbind(means, size = sizes$Nd), ~size)
  ours <- seconds(mse(sae_ner(spanish_formula, survey, ~prov), population, method = "bootstrap"))
  delayedAssign("theirs", scaled_to_200(c(5, 25), function(B) {
    do.call(sae::pbmseBHF, list(
      spanish_formula, dom = quote(prov), meanxpop = means, popnsize = sizes[c("prov", "Nd")],
      B = B, data = survey
    ))
  }))
  delayedAssign("faster", scaled_to_200(c(5, 25), function(B) {
    fastsae::eblup_bhf(
      spanish_formula, survey, cbind(means, size = sizes$Nd), "prov", "size", B = B,
      compute_mse = TRUE, n_threads = 2, print_result = FALSE
    )
  }))
  rbind(
    compare("EBLUP with bootstrap, incomedata", ours, "sae::pbmseBHF", 2000, theirs),
    compare("EBLUP with bootstrap, incomedata", ours, "fastsae::eblup_bhf", 500, faster)
  )
}

bench_poverty <- function() {
  survey <- peer_data("incomedata", "sae")
  rest <- peer_data("Xoutsamp", "sae")
  names(rest)[1] <- "prov"
  line <- 6477.486
  ours <- seconds(mse(
    sae_ner(spanish_formula, survey, ~prov, transform = "log", shift = 3500),
    census(rest, sample = "excluded"), "poverty_rate", line
  ))
  delayedAssign("theirs", scaled_to_200(c(1, 5), function(B) {
    do.call(sae::pbmseebBHF, list(
      spanish_formula, dom = quote(prov), selectdom = unique(rest$prov), Xnonsample = rest, B = B,
      MC = 50, data = survey, constant = 3500, indicator = function(y) mean(y < line)
    ))
  }))
  compare("Poverty rate with bootstrap, Xoutsamp", ours, "sae::pbmseebBHF", 8000, theirs)
}

bench_ten_indicators <- function() {
  survey <- peer_data("eusilcA_smp", "emdi")
  population <- peer_data("eusilcA_pop", "emdi")
  ours <- seconds(mse(
    sae_ner(austrian_formula, survey, ~district, transform = "log"), population, emdi_indicators,
    L = 50
  ))
  delayedAssign("theirs", scaled_to_200(c(2, 6), function(B) {
    emdi::ebp(
      austrian_formula, population, "district", survey, "district",
      L = 50, transformation = "log", MSE = TRUE, B = B
    )
  }))
  compare("Ten indicators with bootstrap, eusilcA", ours, "emdi::ebp", 750, theirs)
}

bench_million <- function() {
  rows <- 1e6
  population <- simulated_census(rows)
  fit <- fit_to_sample(population)
  ours <- function(...) seconds(mse(fit, population, c(...), 15000))
  loop <- seconds(for (replicate in 1:200) stats::rnorm(rows))
  rbind(
    compare(
      "Mean and poverty rate, 1 million rows", ours("mean", "poverty_rate"), "stats::rnorm loop",
      30, loop
    ),
    compare("Median and Gini on the same", ours("median", "gini"), "stats::rnorm loop", 2, loop)
  )
}

# The second survey has zeros, skewed errors and a spread that follows a covariate.
bench_flexible <- function() {
  population <- simulated_census(1e6)
  plain <- hard <- sample_of(population)
  noise <- (1 - stats::rexp(nrow(hard))) * 0.5 * exp(0.2 * hard$x1)
  hard$income <- (sqrt(hard$income) + 50)^2 * exp(noise) * (stats::runif(nrow(hard)) > 0.07)
  time <- function(model, survey, ...) {
    seconds(
      mse(model(unit_formula, survey, ~area, ...), population, c("mean", "poverty_rate"), 15000)
    )
  }
  usual <- time(sae_ner, plain, transform = "log")
  rbind(
    compare(
      "sae_flex(), 1 million rows, log-normal", time(sae_flex, plain), "saekit::sae_ner", 0.2, usual
    ),
    compare("The same with every part learned", time(sae_flex, hard), "saekit::sae_ner", 0.2, usual)
  )
}

# saeMSPE does not install from CRAN, so the peer is a plain loop over sae::eblupFH. The loops only
# refit, which is nearly all of their work.
bench_resampling <- function() {
  areas <- simulated_areas(200)
  refit <- function(data) do.call(sae::eblupFH, list(area_formula, quote(variance), data = data))
  ours <- function(...) seconds(mse(sae_fh(area_formula, areas, ~variance), ...))
  redraw <- function(fit) {
    areas$y <- drop(cbind(1, as.matrix(areas[3:7])) %*% fit$estcoef$beta) +
      stats::rnorm(200, 0, sqrt(fit$refvar + areas$variance))
    refit(areas)$fit
  }
  delayedAssign("double", scaled_to_200(c(2, 10), function(B) {
    fit <- refit(areas)$fit
    for (first in replicate(B, redraw(fit), simplify = FALSE)) replicate(5, redraw(first))
  }))
  rbind(
    compare("Jackknife, 200 areas", ours(method = "jackknife"), "sae::eblupFH loop", 50, seconds(
      for (area in 1:200) refit(areas[-area, ])
    )),
    compare(
      "Double bootstrap, 200 areas, C = 5", ours(method = "double_bootstrap"), "sae::eblupFH loop",
      50, double
    )
  )
}

bench_generalised <- function() {
  survey <- peer_data("incomedata", "sae")
  survey$poor <- as.integer(survey$income < 6477.486)
  set.seed(1)
  survey$noise <- stats::rnorm(nrow(survey))
  positive <- survey[survey$income > 0, ]
  rest <- peer_data("Xoutsamp", "sae")
  names(rest)[1] <- "prov"
  logistic <- stats::update(spanish_formula, poor ~ .)
  distinct <- stats::update(logistic, . ~ . + noise)
  peer <- function(formula, data, family) {
    seconds(glmmTMB::glmmTMB(stats::update(formula, . ~ . + (1 | prov)), data, family))
  }
  ours <- function(formula, data, family) seconds(sae_glmm(formula, data, ~prov, family))
  both <- function(work, target, ...) {
    compare(work, ours(...), "glmmTMB::glmmTMB", target, peer(...))
  }
  resampled <- seconds(
    mse(sae_glmm(logistic, survey, ~prov, stats::binomial()), census(rest, sample = "excluded"))
  )
  rbind(
    both("Logistic fit, incomedata", 30, logistic, survey, stats::binomial()),
    both("The same with a continuous covariate", 15, distinct, survey, stats::binomial()),
    both("Gamma fit, log link", 15, spanish_formula, positive, stats::Gamma("log")),
    compare(
      "Logistic EBP with bootstrap, Xoutsamp", resampled, "glmmTMB::glmmTMB, 3 fits", 1,
      3 * peer(logistic, survey, stats::binomial())
    )
  )
}

# lme takes minutes on all areas, so it is timed on a tenth of them. Its time grows at least in
# step.
bench_slopes <- function() {
  panel <- simulated_series(1000)
  tenth <- panel[panel$area <= 100, ]
  ours <- function(data, ...) seconds(sae_lmm(y ~ x + z, data, ~area, ~x, ...))
  serial <- function(data) ours(data, residual = "ar1", time = ~time)
  once <- serial(panel)
  rbind(
    compare(
      "Random slope, 100,000 rows in 1,000 areas", ours(panel), "lme4::lmer", 10,
      seconds(lme4::lmer(y ~ x + z + (x | area), panel))
    ),
    compare("The same with AR(1) residuals", once, "nlme::lme", 30, structure(
      10 * seconds(nlme::lme(y ~ x + z, tenth, ~ x | area, nlme::corAR1(form = ~time))),
      scaled = TRUE
    )),
    compare(
      "The same with 1,000 rows in each area", serial(simulated_series(1000, 1000)),
      "saekit::sae_lmm, 10 fits", 0.6, 10 * once
    )
  )
}

bench_multinomial <- function() {
  areas <- simulated_statuses(406)
  ours <- function(data) {
    seconds(sae_multinom(list(Y1 ~ X1, Y2 ~ X2, Y3 ~ 1), data, ~Area, "independent"))
  }
  shipped <- function(data) {
    seconds(sae_multinom(cbind(inactive, unemployed, employed) ~ group + logit, data, ~district))
  }
  survey <- peer_data("labour_force", "saekit")
  survey$logit <- stats::qlogis(survey$registered)
  survey$district <- factor(survey$district)
  tenfold <- survey[rep(seq_len(nrow(survey)), 10), ]
  tenfold$district <- factor(paste(tenfold$district, rep(1:10, each = nrow(survey))))
  delayedAssign("data", mme::data.mme(areas, 3, c(1, 1), 1))
  once <- shipped(survey)
  rbind(
    compare("Multinomial fit, 406 areas", ours(areas), "mme::modelfit1", 1000, {
      force(data)
      seconds(
        mme::modelfit1(
          c(1, 1), data$Xk, data$X, data$Z, data$initial, data$y[, 1:2], data$n, data$N
        )
      )
    }),
    compare("Multinomial fit, labour_force", once, "mclogit::mblogit", 30, seconds(
      mclogit::mblogit(
        cbind(employed, inactive, unemployed) ~ group + logit, survey, ~ 1 | district,
        estimator = "REML"
      )
    )),
    compare(
      "The same on 4,060 areas", shipped(tenfold), "saekit::sae_multinom, 10 fits", 0.8, 10 * once
    )
  )
}

bench_direct <- function() {
  set.seed(1)
  rows <- 1e6
  units <- data.frame(
    area = sample.int(3000, rows, TRUE), y = stats::rlnorm(rows), w = stats::runif(rows, 1, 50)
  )
  ours <- seconds(sae_direct(~y, units, ~area, ~w))
  # The peer gets all rows, but only 30 of the areas.
  delayedAssign("theirs", {
    units$some <- replace(units$area, units$area > 30, NA)
    design <- survey::svydesign(~1, weights = ~w, data = units)
    time <- seconds(survey::svyby(~y, ~some, design, survey::svymean, na.rm.by = TRUE))
    structure(100 * time, scaled = TRUE)
  })
  compare("Direct means, 1 million rows in 3,000 areas", ours, "survey::svyby", 100, theirs)
}

# Each model's fit and default errors, on ten times the areas against ten times the time.
bench_spatial <- function() {
  ours <- function(map) seconds(mse(sae_fh(y ~ x, map$rows, ~d, neighbours = map$near)))
  map <- simulated_map(1000)
  own <- ours(map)
  delayedAssign(
    "theirs", seconds(do.call(sae::mseSFH, list(y ~ x, quote(d), map$w, data = map$rows)))
  )
  panel <- simulated_map(200, 10)
  rbind(
    compare("Spatial fit with MSE, 1,000 areas", own, "sae::mseSFH", 100, theirs),
    compare("Spatial fit with MSE, 1,000 areas", own, "fastsae::eblup_sfh", 5, seconds(
      fastsae::eblup_sfh(
        y ~ x, "d", "area", map$rows, W = map$w, n_threads = 2, print_result = FALSE
      )
    )),
    compare("The same on 3,143 areas", ours(simulated_map(3143)), "sae::mseSFH, 1,000", 1, theirs),
    compare(
      "Spatio-temporal fit, 200 areas by 10 periods",
      seconds(predict(sae_fh(y ~ x, panel$rows, ~d, ~area, neighbours = panel$near, time = ~time))),
      "sae::eblupSTFH, one iteration", 200,
      seconds(do.call(sae::eblupSTFH, list(
        y ~ x, 200, 10, quote(d), panel$w, MAXITER = 1, data = panel$rows
      )))
    )
  )
}

# Levels against the three calls that they replace, and a report on ten times the areas against ten
# reports.
bench_release <- function() {
  population <- transform(simulated_census(1e6), region = area %% 10)
  fit <- fit_to_sample(population)
  errors <- function(by) mse(fit, population, c("mean", "poverty_rate"), 15000, by = by)
  levels <- list(area = ~area, region = ~region, nation = ~1)
  report <- function(areas) {
    box <- sf::st_bbox(c(xmin = 0, ymin = 0, xmax = areas / 50, ymax = 50))
    map <- sf::st_sf(area = seq_len(areas), geometry = sf::st_make_grid(box, 1))
    rows <- data.frame(area = map$area, y = stats::rnorm(areas, 10, 2), d = stats::runif(areas))
    table <- mse(sae_fh(y ~ 1, rows, ~d, ~area))
    seconds(sae_report(table, file = tempfile(fileext = ".html"), map = map))
  }
  rbind(
    compare(
      "Three levels, 1 million rows", seconds(errors(levels)), "saekit::mse for each", 1,
      seconds(lapply(levels, errors))
    ),
    compare(
      "Report with maps, 10,000 areas", report(10000), "saekit::sae_report, 10 of 1,000", 1,
      10 * report(1000)
    )
  )
}
