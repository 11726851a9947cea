# Every model on one simulated table, for the tests that all must pass.

quietly <- function(code) {
  suppressMessages(suppressWarnings(code, classes = "saekit_warning"), classes = "saekit_message")
}

# For a model that is wrong on purpose.
despite_misfit <- function(code) suppressWarnings(code, classes = "saekit_warning_misfit")

# Units at three times, of which some are sampled; the last area has none.
random_world <- function(seed, areas = NULL, spread = 0.5) {
  withr::local_seed(seed)
  areas <- areas %||% sample(14:24, 1)
  size <- sample(8:14, areas, TRUE)
  units <- data.frame(unit = seq_len(sum(size)), area = rep(seq_len(areas), size))
  units$kind <- sample(c("a", "b", "c"), nrow(units), TRUE)
  units$x <- sample(1:5, nrow(units), TRUE)
  units$z <- round(rnorm(areas), 2)[units$area]
  units$part <- paste(units$area, units$unit %% 3, sep = "-")
  rank <- sequence(size)
  taken <- units$unit[rank <= c(sample(3:7, areas - 1, TRUE), 0)[units$area]]
  rows <- merge(units, data.frame(time = 1:3))
  latent <- 0.2 * rows$x + 0.3 * rows$z + 0.3 * (rows$kind == "b") +
    rnorm(areas, 0, spread)[rows$area] + rnorm(nrow(units), 0, 0.3)[rows$unit] +
    rnorm(areas, 0, 0.1)[rows$area] * rows$x + rnorm(nrow(rows), 0, 0.5)
  survey <- cbind(rows, y = exp(latent), w = sample(1:4, nrow(rows), TRUE))
  survey$status <- c("p", "q", "r")[1 + findInterval(latent + rlogis(nrow(rows)), c(0, 1.2))]
  list(survey = survey[survey$unit %in% taken, ], census = rows)
}

`%||%` <- function(value, default) if (is.null(value)) default else value

# An area-level table: the first unit of each area stands for its direct estimate.
area_rows <- function(rows, times = 1) {
  rows[rows$unit %in% tapply(rows$unit, as.character(rows$area), min) & rows$time %in% times, ]
}

# `scales` and `shifts` say whether the estimates follow the response's unit and origin.
model_case <- function(fit, scales = FALSE, shifts = FALSE, indicators = "mean",
                       population = function(rows, ...) census(rows, ...)) {
  list(
    fit = fit, scales = scales || shifts, shifts = shifts, indicators = indicators,
    population = population
  )
}

model_cases <- list(
  fh = model_case(
    function(rows) sae_fh(y ~ z, transform(area_rows(rows), d = w * var(y) / 20), ~d, ~area),
    shifts = TRUE
  ),
  ner = model_case(function(rows) sae_ner(y ~ x + kind, rows, ~area), shifts = TRUE),
  weighted = model_case(
    function(rows) sae_ner(y ~ x + kind, rows, ~area, transform = "log", weights = ~w),
    scales = TRUE, indicators = c("poverty_gap", "gini")
  ),
  nested = model_case(
    function(rows) sae_ner(y ~ x + kind, rows, ~area, transform = "log", subarea = ~part),
    scales = TRUE, indicators = c("poverty_gap", "gini")
  ),
  flex = model_case(
    function(rows) {
      sae_flex(y * (unit %% 5 > 0) ~ x + kind, rows, ~area, ~w, transform = "rank", components = 2)
    },
    scales = TRUE, indicators = c("poverty_gap", "gini")
  ),
  lmm = model_case(function(rows) sae_lmm(y ~ x + kind, rows, ~area, ~x), shifts = TRUE),
  growth = model_case(
    function(rows) sae_growth(y ~ x + kind, rows, ~area, ~unit, ~time, curves = "random"),
    shifts = TRUE
  ),
  logistic = model_case(function(rows) sae_glmm(status == "p" ~ x + kind, rows, ~area, binomial)),
  gamma = model_case(
    function(rows) sae_glmm(y ~ x + kind, rows, ~area, Gamma("log")),
    scales = TRUE, indicators = c("poverty_rate", "median")
  ),
  multinom = model_case(function(rows) sae_multinom(status ~ x + kind, rows, ~area))
)

# Areas in a row. These models must know every area, so the last one is left out.
field_case <- function(times, spatial) {
  model_case(shifts = TRUE, function(rows) {
    rows <- area_rows(rows, times)
    rows$d <- rows$w * var(rows$y) / 20
    codes <- sort(unique(rows$area))
    neighbours <- abs(outer(setNames(nm = codes), setNames(nm = codes), "-")) == 1
    sae_fh(
      y ~ z, rows, ~d, ~area, neighbours = if (spatial) neighbours,
      time = if (length(times) > 1) ~time
    )
  }, population = function(rows, ...) census(rows[rows$area < max(rows$area), ], ...))
}

all_cases <- c(model_cases, list(
  spatial = field_case(1, TRUE), temporal = field_case(1:3, FALSE), both = field_case(1:3, TRUE)
))

# The estimates and default errors of a case, in the order of the areas' `codes`.
case_figures <- function(case, survey, rows, codes = sort(unique(rows$area)), ...) {
  table <- quietly(mse(case$fit(survey), case$population(rows, ...), B = 4, seed = 1))
  as.matrix(table[order(match(table$area, codes)), c("estimate", "mse")])
}
