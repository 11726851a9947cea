# The Fay-Herriot model over space and time: see src/models/field/field.h.
#
# `survey$field` is what the core reads. Its areas, sampled or not, are in the order of the band. It
# also has their `codes`, and the `links` as read_neighbours() gives them. `survey$clock` has all
# the data's times.

with_field <- function(survey, input, links, times) {
  areas <- input$areas
  order <- if (is.null(links)) seq_along(areas$keys) else band_order(links)
  place <- positions(order)
  field <- list(keys = areas$keys[order], codes = areas$codes[order], step = 0, alternates = FALSE)
  if (!is.null(times)) {
    survey$clock <- new_clock(times, seq_along(times$number))
    survey$clock$number <- times$number[survey$rows]
    field[c("step", "alternates")] <- time_steps(survey$clock)
  }
  check_grid_is_used(length(order), length(field$step), length(areas$index))
  field$cell <- field_cells(
    field, place[areas$index[survey$rows]], match(survey$clock$number, survey$clock$times)
  ) - 1L
  if (!is.null(links)) {
    sorted <- order(place[links$from], place[links$to])
    field <- c(field, list(
      links = links, link_start = group_starts(place[links$from], links$count),
      neighbour = place[links$to[sorted]] - 1L, link_weight = links$weight[sorted],
      most_rho = 0.999 / max(group_sums(links$weight, links$from, links$count), 1)
    ))
    width <- 2 * max(abs(place[links$from] - place[links$to]))
    check_stored(10 * links$count * min(width, links$count), "The neighbours", "Use fewer links.")
  }
  check_stored(
    400 * length(order) * length(field$step), "All areas at all times", "Use fewer times."
  )
  survey$field <- field
  survey$core$model <- "field"
  survey
}

# The model has an effect for every area at every time that any area has.
check_grid_is_used <- function(areas, times, rows) {
  if (as.double(areas) * times > max(50 * rows, 5e4)) {
    stop_limit(
      "The areas have different times: {with_commas(times)} in all, for {with_commas(rows)} rows.",
      x = "The model would need an effect for each area at each of them.",
      i = "If they stand for common periods, such as quarters, give those as {.arg time}."
    )
  }
}

field_cells <- function(field, area, period) {
  (area - 1L) * length(field$step) + if (length(field$step) > 1) period else 1L
}

# Times count in shortest gaps. Months and years differ a little in length, and are made equal.
time_steps <- function(clock) {
  if (length(unique(clock$number)) < 3) {
    stop_input(
      "A correlation in time needs a sample at 3 times or more.",
      x = "{.var {clock$column$label}} has {length(unique(clock$number))}."
    )
  }
  gaps <- diff(clock$times) / min(diff(clock$times))
  slack <- if (is_date(clock$codes)) 0.12 else 1e-8
  whole <- all(abs(gaps - round(gaps)) <= slack * round(gaps))
  if (whole && is_date(clock$codes)) gaps <- gaps / mean(gaps[round(gaps) == 1])
  list(c(0, cumsum(if (whole) round(gaps) else gaps)), whole)
}

check_one_row_each_time <- function(areas, times) {
  remedy <- "Give every row its time."
  refuse_rows(is.na(times$number), "is missing", times$column$label, "data", remedy)
  twice <- duplicated(distinct_rows(list(areas$index, times$number))$group)
  if (any(twice)) {
    stop_input(
      "{.arg data} has more than one row at one time for
       {list_areas(areas$keys[unique(areas$index[twice])])}.",
      x = "In {list_rows(which(twice))}."
    )
  }
}

field_theta <- function(fit, params = fit$params) {
  params[ncol(fit$survey$x) + 1:4]
}

#' @export
model_traits.field <- function(fit) {
  timed <- length(fit$survey$field$step) > 1
  spatial <- !is.null(fit$survey$field$links)
  new_traits(
    c("area", "rho", "area_time", "rho_time"),
    c("area", if (timed) "area_time", if (spatial) "rho", if (timed) "rho_time"),
    units = FALSE, periods = timed, resamples = FALSE, walks = TRUE, outline = "covariates"
  )
}

#' @export
model_heading.field <- function(fit) {
  field <- fit$survey$field
  spatial <- !is.null(field$links)
  timed <- length(field$step) > 1
  list(
    title = paste(
      if (!timed) {
        "Spatial Fay-Herriot"
      } else {
        if (spatial) "Spatio-temporal Fay-Herriot" else "Rao-Yu"
      },
      "model"
    ),
    sample = paste0(
      with_commas(length(field$keys)), " areas",
      if (timed) paste(" at", length(field$step), "times"),
      ", with ", with_commas(nobs(fit)), " direct estimates"
    ),
    structure = if (spatial) {
      islands <- sum(diff(field$link_start) == 0)
      paste0(
        "Neighbours: ", round(length(field$neighbour) / length(field$keys), 1), " on average",
        if (islands > 0) paste0("; ", islands, " without any")
      )
    }
  )
}

#' @export
finish_fit.field <- function(fit, details) {
  field <- fit$survey$field
  core <- .Call(
    ffi_predict_field, core_spec(fit), list(params = fit$params, with_variance = TRUE), NULL
  )
  fit$row_effects <- core$mean[field$cell + 1]
  fit$area_effects <- cbind(core$area_mean, core$area_variance)
  for (name in c("rho", "rho_time")[details == 1]) {
    warn(
      "correlation",
      "{.var {name}} is estimated at {round(other_params(fit)[name, ], 3)}, the end of its range.",
      i = "The errors take it as known. The model may lack a trend or a covariate."
    )
  }
  fit
}

#' @export
area_effect.field <- function(fit) {
  at <- ncol(fit$survey$x) + 1:4
  list(params = at, size = function(params) {
    params[at[1], ] + params[at[3], ] / (1 - params[at[4], ]^2)
  })
}

# See model-working.R. The effects are standardised, and keep their correlations in the prior.
#' @export
working_model.field <- function(fit) {
  survey <- fit$survey
  field <- survey$field
  theta <- field_theta(fit)
  m <- length(field$keys)
  periods <- length(field$step)
  spatial <- diagonal(1, m)
  if (!is.null(field$links)) {
    spatial <- spatial - theta[2] * Matrix::sparseMatrix(
      rep(seq_len(m), diff(field$link_start)), field$neighbour + 1, x = field$link_weight,
      dims = c(m, m)
    )
  }
  serial <- serial_whitening(
    list(series = rep(seq_len(m), each = periods), time = TRUE, moment = rep(field$step, m)),
    theta[4]
  )
  marginal <- theta[3] / (1 - theta[4]^2)
  spread <- sqrt(pmax(survey$known_var, survey$floor))
  one_in_each_area <- list(
    start = 0:m, cell = (seq_len(m) - 1L) * periods, weight = rep(1, m), synthetic = TRUE
  )
  list(
    x = survey$q, whiten = diagonal(1 / spread), response = less_offset(survey$y, survey) / spread,
    z = cbind(
      indicator_matrix(field$cell %/% periods + 1, m) * sqrt(theta[1]),
      indicator_matrix(field$cell + 1, m * periods) * sqrt(marginal)
    ),
    prior = Matrix::bdiag(Matrix::crossprod(spatial), Matrix::crossprod(serial)),
    levels = list(area = area_level(survey)), variances = ncol(survey$x) + 1:4, dependent = TRUE,
    effect_variance = function() {
      mean(.Call(ffi_field_errors, core_spec(fit), one_in_each_area, fit["params"], NULL)$naive)
    }
  )
}

# At the fit's variances, the residuals of an area's rows without it are P_dd^-1 (P y)_d.
#' @export
left_out_means.field <- function(fit, folds, control) {
  survey <- fit$survey
  solved <- solve_working(fit)
  vapply(unname(split(seq_along(survey$y), unit_areas(survey))), function(rows) {
    weighted <- solved$weighted[rows, , drop = FALSE]
    block <- diag(length(rows)) - as.matrix(Matrix::crossprod(solved$half[, rows, drop = FALSE])) -
      weighted %*% tcrossprod(solved$covariance, weighted)
    error <- tryCatch(solve(block, solved$residual[rows]), error = function(error) NA)
    predicted <- survey$y[rows] - error / Matrix::diag(solved$whiten)[rows]
    mean(to_response_scale(fit$transform, predicted))
  }, 0)
}
