# Whether a model of units reproduces its own survey: each indicator as predicted for all the
# survey's rows together, against what those rows show.

# A gap counts if it is this many of the survey's standard errors, and this share of its figure. The
# fit follows the survey, so under a true model the gap varies less than the survey's figure does.
misfit_errors <- 3
misfit_share <- 0.05

# For each indicator: the `survey`'s figure with its `error`, the `predicted` one, and whether they
# are `apart`.
survey_misfit <- function(fit, target, threads) {
  weight <- target$counting$weight %||% fit$survey$weight
  own <- target$indicators
  target$indicators$label[own$kind == "poverty_rate" & own$total] <- "share of poor"
  target$indicators$label[target$risks] <- "mean count"
  target$indicators$total[] <- FALSE
  predicted <- predicted_for_survey(fit, target, weight, threads)
  figures <- Map(
    function(k, predicted) survey_figure(fit, target, k, weight, predicted),
    seq_along(predicted), predicted
  )
  field <- function(name) vapply(figures, `[[`, 0, name)
  gap <- abs(predicted - field("value"))
  list(
    indicator = target$indicators$label, survey = field("value"), error = field("error"),
    predicted = predicted,
    apart = (gap > misfit_errors * field("error") & gap > misfit_share * field("size")) %in% TRUE
  )
}

# A user's function need not work on these rows, and is then left out.
predicted_for_survey <- function(fit, target, weight, threads) {
  if (target$linear) {
    values <- if (model_traits(fit)$walks) {
      unname(stats::fitted(fit))[rank(fit$survey$rows)]
    } else {
      fitted_predictor(fit, 1)
    }
    mean <- if (is.null(weight)) mean(values) else sum(weight * values) / sum(weight)
    return(rep(mean, length(target$indicators$label)))
  }
  population <- sample_as_population(fit, seq_along(core_spec(fit)$keys), weight, pooled = TRUE)
  population$cells$line <- target$own_lines$values
  target[c("type", "L", "rows", "by")] <- list(
    "ebp", as.integer(min(max(2e4 %/% nobs(fit), 4), 40)), NULL, NULL
  )
  walk <- function(chosen) {
    target$indicators <- take_rows(target$indicators, chosen)
    sets <- list(observed_fits(fit, target))
    walk_population(fit, population, target, sets, 1, new_control(threads, FALSE))$sets[[1]]
  }
  own <- !startsWith(target$indicators$kind, "user_")
  predicted <- rep(NA_real_, length(own))
  if (any(own)) predicted[own] <- walk(which(own))$predicted
  for (k in which(!own)) predicted[k] <- if_possible(walk(k)$predicted, NA)
  predicted
}

# The `value` of indicator k, its standard `error`, and the `size` beside which a gap is large.
survey_figure <- function(fit, target, k, weight, predicted) {
  indicators <- take_rows(target$indicators, k)
  unknown <- list(value = NA_real_, error = NA_real_, size = NA_real_)
  if (indicators$additive) {
    target$indicators <- indicators
    return(if_possible(additive_figure(fit, target, weight, predicted), unknown))
  }
  y <- fit$survey$y
  units <- list(y = y, weight = weight %||% rep(1, length(y)), start = c(0L, length(y)))
  if (indicators$kind == "quantile") {
    return(quantile_figure(units, indicators$probability, predicted))
  }
  if (indicators$kind == "user_function") {
    return(if_possible(function_figure(units, indicators), unknown))
  }
  part <- linearised_by_area(units, indicators, 1)
  list(value = part$estimate, error = sqrt(sum((units$weight * part$u)^2)), size = part$estimate)
}

# A sample that lacks the rare large terms of a mean also understates its error, which therefore
# grows with a prediction above it.
additive_figure <- function(fit, target, weight, predicted) {
  survey <- fit$survey
  own <- direct_figures(fit, target, rep(1L, nobs(fit)), 1L, weight = weight)
  exposure <- (own$exposure %||% own$weight) / own$weight
  value <- drop(own$mean) * exposure
  error <- drop(own$spread) * exposure
  kind <- target$indicators$kind
  is_share <- kind %in% c("poverty_rate", "category") || all(survey$y %in% 0:1) && kind == "mean"
  # A handful of poor say little of how deep poverty can be.
  is_rare <- kind %in% poverty_kinds && sum(survey$y < survey_lines(target)) < 10
  if (is_rare || value == 0 && (is_share || kind != "mean")) {
    error <- max(sqrt(abs(predicted) / effective_size(weight %||% rep(1, nobs(fit)))), error)
  } else if (isTRUE(predicted > value && value > error)) {
    error <- error * sqrt(predicted / value)
  }
  list(value = value, error = error, size = if (is_share) min(value, 1 - value) else abs(value))
}

# From the limit of Woodruff (1952) on the prediction's side, which allows for ties.
quantile_figure <- function(units, probability, predicted) {
  reach <- misfit_errors * sqrt(probability * (1 - probability) / effective_size(units$weight))
  chances <- c(probability + c(0, -reach, reach), 0.1, 0.9)
  values <- weighted_quantiles(units$y, units$weight, pmin(pmax(chances, 0), 1))
  side <- if (isTRUE(predicted > values[1])) 3 else 2
  within <- chances[side] > 0 && chances[side] < 1
  list(
    value = values[1], error = if (within) abs(values[side] - values[1]) / misfit_errors else Inf,
    size = max(abs(values[1]), (values[5] - values[4]) / 10)
  )
}

# By leaving out each of 20 groups of rows.
function_figure <- function(units, indicators) {
  value <- function(kept) {
    evaluate_indicator(indicators$fn[[1]], indicators$label, units$y[kept], units$weight[kept])
  }
  group <- rank(sin(seq_along(units$y)), ties.method = "first") %% 20
  without <- vapply(unique(group), function(left) value(group != left), 0)
  whole <- value(TRUE)
  error <- stats::sd(without) * (length(without) - 1) / sqrt(length(without))
  list(value = whole, error = 1.15 * error, size = abs(whole)) # Student's t with 19 degrees
}

# Warns of any gap. Returns the indicators that were compared, with the figures of those `apart`.
checked_misfit <- function(job) {
  all <- survey_misfit(job$fit, job$target, job$control$threads)
  if (any(all$apart)) {
    misfit <- take_rows(all, which(all$apart)) # nolint: object_usage_linter.
    warn(
      "misfit",
      "The model does not reproduce the survey's own {list_some(misfit$indicator)}, so its estimates
       are likely to be biased, by more than their errors say.",
      x = "{describe_misfit(misfit)}", i = "{misfit_advice(job$fit, job$target$counting$label)}"
    )
  }
  known <- which(is.finite(all$survey + all$predicted))
  figures <- lapply(all[c("survey", "predicted")], function(own) replace(own, !all$apart, NA))
  as_frame(take_rows(c(all[c("indicator", "apart")], figures), known), length(known))
}

describe_misfit <- function(misfit) {
  shown <- function(values) vapply(signif(values, 3), format, "", big.mark = ",")
  paste0(
    "For the survey's rows it predicts ",
    paste0(
      misfit$indicator, " = ", shown(misfit$predicted), " where they show ", shown(misfit$survey),
      collapse = "; "
    ), "."
  )
}

misfit_advice <- function(fit, counted) {
  advice <- if (!is.null(counted)) paste0("Make sure that `", counted, "` is among the covariates.")
  paste(c(model_traits(fit)$misfit_advice, advice), collapse = " ")
}
