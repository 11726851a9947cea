# The input gate for panels, and the design of their curves.

# A survey sorted by area, group, unit and time. It gains a `clock`, and `units` and `groups` with
# their `column`, `keys`, `codes` and each row's `index`.
read_panel <- function(input, data, unit, time, group) {
  attr(input$terms, "intercept") <- 1L
  codes_of <- function(column) index_codes(read_column(column, data, "data"), column$label, "data")
  units <- codes_of(unit)
  groups <- if (is.null(group)) index_codes(rep(1L, nrow(data))) else codes_of(group)
  times <- read_times(time, data)
  input$order <- list(groups$index, units$index, times$number)
  input$needed <- stats::setNames(input$order, c(group$label %||% "", unit$label, time$label))
  survey <- new_survey(input, complete_rows(input, data))
  among <- function(codes, column, used) {
    index <- codes$index[survey$rows]
    list(
      column = column, keys = codes$keys[used], codes = codes$codes[used],
      index = positions(used, length(codes$keys))[index]
    )
  }
  survey$units <- among(units, unit, unique(units$index[survey$rows]))
  survey$groups <- among(groups, group, intersect(display_order(groups), groups$index[survey$rows]))
  survey$clock <- new_clock(times, survey$rows)
  check_units(survey)
  survey
}

check_units <- function(survey) {
  unit <- survey$units$index
  refuse <- function(rows, problem, remedy) {
    if (length(rows) > 0) {
      stop_input(
        "{.var {survey$units$column$label}} {list_some(survey$units$keys[unique(unit[rows])])}
         {problem}.",
        x = "In {list_rows(survey$rows[rows])}.", i = "{remedy}"
      )
    }
  }
  changes <- function(values) which(unit %in% unit[values != values[match(unit, unit)]])
  refuse(
    changes(unit_areas(survey)), "appears in more than one area",
    "For codes within areas, write `unit = ~paste(area, unit)`. Give a mover a new code."
  )
  refuse(
    changes(survey$groups$index), "appears in more than one group",
    "Keep each unit in its first group, or give it a new code when it changes."
  )
  refuse(
    repeated_times(unit, survey$clock$number), "appears twice at one time",
    "Keep one row for each unit and time."
  )
}

check_panel_times <- function(survey, degree, residual) {
  times <- length(survey$clock$times)
  if (times <= degree) {
    stop_input(
      "A curve of degree {degree} needs {degree + 1} different times, and {.arg data} has {times}.",
      i = "Lower {.arg degree}."
    )
  }
  unit <- survey$units$index
  if (!anyDuplicated(unit)) {
    stop_input(
      "No unit is observed twice, so the units' levels cannot be told from the errors.",
      i = "For separate samples at each time, use {.fn sae_lmm} with a random slope in time."
    )
  }
  gaps <- diff(survey$clock$number)[diff(unit) == 0]
  if (residual == "ar1" && max(tabulate(unit)) == 2 && all(gaps == gaps[1])) {
    stop_input(
      "With two times at one distance, a correlation in time is not identified beside the units'
       levels.",
      i = "Use {.code residual = \"independent\"}."
    )
  }
}

# Powers of the time, centred and scaled. `to_origin` takes their coefficients to the user's.
new_curve <- function(clock, degree, origin) {
  if (!is.null(origin) && length(origin) != 1) stop_input("{.arg origin} must be one time.")
  origin <- if (!is.null(origin)) {
    argument_times(clock, origin, "origin")$number
  } else if (!is.numeric(clock$codes)) {
    clock$times[1]
  } else {
    0
  }
  centre <- mean(range(clock$times))
  spread <- if (length(clock$times) > 1) diff(range(clock$times)) / 2 else 1
  label <- clock$column$label
  powers <- 0:degree
  list(
    centre = centre, spread = spread, powers = powers, origin = origin,
    names = c("(Intercept)", label, sprintf("I(%s^%d)", label, 2:5))[powers + 1],
    to_origin = outer(powers, powers, function(i, j) {
      choose(j, i) * ((origin - centre) / spread)^pmax(j - i, 0) * (clock$unit / spread)^i
    })
  )
}

curve_powers <- function(curve, number) {
  outer((number - curve$centre) / curve$spread, curve$powers, `^`)
}

# The columns of the groups' curves: for each power, the first group and the others' differences.
group_curves <- function(survey, powers, group) {
  contrasts <- cbind(1, diag(length(survey$groups$keys))[, -1, drop = FALSE])[group, , drop = FALSE]
  powers[, rep(seq_len(ncol(powers)), each = ncol(contrasts)), drop = FALSE] *
    contrasts[, rep(seq_len(ncol(contrasts)), ncol(powers)), drop = FALSE]
}

crossed_names <- function(labels, curve) {
  names <- outer(labels, c("", curve$names[-1]), paste, sep = ":")
  sub("^$", "(Intercept)", gsub("^:|:$", "", names))
}

block_keys <- function(survey, area_keys, group) {
  paste(area_keys, survey$groups$keys[group], sep = "\n")
}

list_blocks <- function(keys) {
  list_some(sub("\n", ", ", keys, fixed = TRUE))
}

with_curves <- function(survey, degree, origin, fixed, separate, ar1) {
  n <- length(survey$y)
  if (!fixed) check_design_size(n, length(survey$groups$keys) * (degree + 1) + ncol(survey$x) - 1)
  curve <- survey$curve <- new_curve(survey$clock, degree, origin)
  powers <- curve_powers(curve, survey$clock$number)
  z <- .Call(ffi_orthonormalise, powers, TRUE)
  survey$curve$basis <- z$basis * sqrt(n)
  if (separate && length(survey$groups$keys) > 1) {
    first <- distinct_rows(list(unit_areas(survey), survey$groups$index))$first
    survey$core <- list(
      keys = block_keys(survey, survey$keys[unit_areas(survey)[first]], survey$groups$index[first]),
      start = c(first - 1L, n)
    )
  }
  survey <- with_mixed(
    survey, z$q * sqrt(n), curve$to_origin %*% survey$curve$basis, curve$names,
    if (fixed) "fixed" else "unstructured", "unit", survey$units$index, ar1
  )
  check_curves_have_times(survey, if (fixed) row_blocks(survey) else survey$groups$index, fixed)
  survey <- with_growth_design(
    survey, if (!fixed) group_curves(survey, powers, survey$groups$index)
  )
  # The constant that takes a restricted likelihood from the core's curves to the user's.
  survey$volume <- if (fixed) {
    length(mixed_blocks(survey)$keys) * sum(log(diag(survey$mixed$basis)))
  } else {
    length(survey$groups$keys) * sum(log(diag(curve$to_origin)))
  }
  survey$mixed$balanced <- fixed && !ar1 && is_balanced(survey)
  survey
}

check_curves_have_times <- function(survey, curve, fixed) {
  needed <- length(survey$curve$powers)
  thin <- which(tabulate(curve[distinct_rows(list(curve, survey$clock$number))$first]) < needed)
  if (length(thin) > 0) {
    stop_input(
      "A curve of degree {needed - 1} needs {needed} different times.",
      x = "There are fewer in
           {list_blocks((if (fixed) mixed_blocks(survey) else survey$groups)$keys[thin])}.",
      i = if (fixed) "Use {.code curves = \"random\"}, which borrows from the other areas." else
        "Lower {.arg degree}, or merge groups."
    )
  }
  units <- length(survey$units$keys)
  if (fixed && (units <= max(curve) || length(curve) - units <= max(curve) * (needed - 1))) {
    stop_input(
      "Fixed curves leave too few units, or times, to estimate both variances.",
      i = "Use {.code curves = \"random\"}, or lower {.arg degree}."
    )
  }
}

# Puts the `curves` in place of the intercept, and drops the covariates that curves determine.
with_growth_design <- function(survey, curves) {
  covariates <- survey$x[, -1, drop = FALSE]
  free <- if (is.null(curves)) off_curves(survey, survey$q[, -1, drop = FALSE]) else covariates
  kept <- .Call(ffi_orthonormalise, cbind(curves, free), !is.null(curves))$kept
  kept <- which(utils::tail(kept, ncol(free)) == 1)
  if (length(kept) < ncol(free)) {
    survey[c("x", "design")] <- drop_aliased(survey[c("x", "design")], c(1L, kept + 1L))
  }
  if (!is.null(curves)) {
    groups <- survey$groups
    labels <- c("", sprintf("%s%s", groups$column$label, groups$keys[-1]))
    colnames(curves) <- crossed_names(labels, survey$curve)
  }
  survey$x <- cbind(curves, covariates[, kept, drop = FALSE])
  survey[c("q", "basis")] <- .Call(ffi_orthonormalise, survey$x, !is.null(curves))[c("q", "basis")]
  survey
}

# What each block's own curve leaves of columns of length 1. Rounding errors become zeros.
off_curves <- function(survey, x) {
  block <- row_blocks(survey)
  sums <- function(values) group_sums(values, block, max(block))[block, , drop = FALSE]
  x <- cbind(survey$mixed$z, x)
  for (k in seq_len(ncol(survey$mixed$z))) {
    z <- x[, 1, drop = FALSE]
    x <- x[, -1, drop = FALSE]
    x <- x - sums(x * z[, 1]) * (z / sums(z^2))[, 1]
  }
  left <- .Call(ffi_orthonormalise, x, FALSE)
  x[, which(left$kept == 1)[colSums(
    left$basis[, seq_len(sum(left$kept)), drop = FALSE]^2
  ) > 1e16]] <- 0
  x
}

is_balanced <- function(survey) {
  unit <- survey$units$index
  length(unit) == max(unit) * length(survey$clock$times) &&
    all(survey$x == survey$x[match(unit, unit), , drop = FALSE])
}

# The survey with the design of its formula alone.
without_curves <- function(survey) {
  count <- length(survey$design$columns) - 1
  survey$x <- cbind(
    `(Intercept)` = 1, survey$x[, ncol(survey$x) - count + seq_len(count), drop = FALSE]
  )
  survey
}
