# The input gate for a survey: from a formula and a data frame to sorted, checked matrices.

# Reads the columns that every model needs, for all rows. Missing values are still there.
# `scale` is a column of known constants, which joins the covariates, as do the columns `also`.
# A model can add the columns `needed` in every row, and keys that `order` an area's rows.
read_survey <- function(formula, data, area, read_response = read_numeric_response, offsets = TRUE,
                        scale = NULL, also = NULL) {
  terms <- check_formula(formula, data, offsets)
  response <- bind_column(formula[[2]], data, environment(formula), "data", "formula")
  offsets <- lapply(attr(terms, "offset"), function(k) {
    bind_column(attr(terms, "variables")[[k + 1]][[2]], data, environment(terms), "data", "offset")
  })
  terms <- stats::delete.response(terms)
  variables <- unique(c(all.vars(terms), scale$columns, also))
  read <- read_covariates(data, variables[variables %in% names(data)], terms)
  values <- read_response(response, data)
  list(
    terms = terms, offsets = offsets, scale = scale,
    response = response, y = values$y, count = values$count, shares = values$shares,
    covariates = read$covariates, labels = read$labels, area = area,
    areas = if (is.null(area)) {
      index_codes(seq_len(nrow(data)), "area", "data")
    } else {
      codes <- index_codes(read_column(area, data, "data"), area$label, "data")
      with_labels(codes, area, data, "data")
    }
  )
}

read_numeric_response <- function(response, data) {
  list(y = check_numeric(read_column(response, data, "data"), response$label, "data"))
}

# Whether each row lacks each column, named as the user knows it. A response that is NaN only after
# a calculation, such as log(-1), is not missing but wrong.
missing_values <- function(input, data) {
  sources <- c(
    if (anyNA(input$y)) take_columns(data, input$response$columns, "data"), input$covariates,
    input$needed
  )
  if (!is.null(input$area)) sources[[input$area$label]] <- input$areas$index
  lapply(sources[vapply(sources, anyNA, NA)], is.na)
}

complete_rows <- function(input, data, among = seq_along(input$y)) {
  missing <- Filter(any, take_rows(missing_values(input, data), among))
  if (length(missing) == 0) {
    return(among)
  }
  dropped <- Reduce(`|`, missing)
  if (all(dropped)) {
    stop_input("Every row of {.arg data} has a missing value.", x = "In {.var {names(missing)}}.")
  }
  inform("Dropped for missing values in {.var {names(missing)}}: {list_rows(among[dropped])}.")
  among[!dropped]
}

# Adds each row's survey `weight`, if there is such a column, and the `rows` that have one above 0.
with_weights <- function(input, column, data, rows) {
  if (!is.null(column)) {
    weight <- read_amounts(column, data, "data", rows)
    if (all(weight == 0)) stop_input("{.var {column$label}} is zero in every row of {.arg data}.")
    if (any(weight == 0)) inform("Dropped for a weight of zero: {list_rows(rows[weight == 0])}.")
    input$weight <- replace(input$y, rows, weight)
    rows <- rows[weight > 0]
  }
  replace(input, "rows", list(rows))
}

# The given rows of the input in canonical order, as the core takes them.
new_survey <- function(input, rows) {
  label <- input$response$label
  y <- pick(input$y, rows)
  refuse_rows(!is.finite(y), "is not finite", label, "data", "Correct or remove those rows.", rows)
  area <- pick(input$areas$index, rows)
  sizes <- tabulate(area, length(input$areas$keys))
  sorted <- if (max(sizes) == 1) {
    order(area)
  } else if (!is.null(input$order)) {
    do.call(order, c(list(area), take_rows(input$order, rows), method = "radix"))
  } else {
    first <- if (is.null(input$nest)) {
      area
    } else {
      sorted_distinct(list(area, input$nest$index[rows]))$group
    }
    shares <- if (!is.null(input$shares)) {
      input$shares[rows, text_order(colnames(input$shares))]
    }
    do.call(
      canonical_order,
      c(
        list(first, take_rows(input$covariates, rows), y, input$count[rows], input$weight[rows]),
        matrix_columns(shares)
      )
    )
  }
  rows <- rows[sorted]
  sampled <- which(sizes > 0)
  if (!isFALSE(input$modelled)) check_can_model(input, y, length(sampled))
  covariates <- take_rows(input$covariates, rows)
  built <- if (is.null(input$shares)) {
    orthonormalise(new_design(input$terms, covariates, rows))
  } else {
    c(joined_design(input, covariates, rows), list(shares = input$shares[rows, , drop = FALSE]))
  }
  if (length(input$offsets) > 0 || !is.null(input$scale)) {
    built$design[c("offsets", "scale")] <- input[c("offsets", "scale")]
    built <- c(built, design_constants(built$design, covariates, length(rows), "data", rows))
  }
  if (!is.null(input$count)) {
    built$count <- built$scale <- input$count[rows]
    built$sample_size <- group_sums(built$count, area[sorted], length(sizes))[sampled]
  }
  built$design[c("known", "labels")] <- list(known_levels(covariates), input$labels)
  texts <- built$design$known
  if (!is.numeric(input$areas$codes)) texts[[input$area$label]] <- input$areas$keys
  for (name in names(texts)) warn_if_alike(texts[[name]], name)
  built$weight <- input$weight[rows]
  c(built, list(
    response = input$response, area = input$area, rows = rows, y = y[sorted],
    covariates = covariates, keys = pick(input$areas$keys, sampled),
    codes = pick(input$areas$codes, sampled), labels = input$areas$labels[sampled],
    n = sizes[sampled], start = c(0L, cumsum(sizes[sampled]))
  ))
}

check_can_model <- function(input, y, areas) {
  if (areas < 2) {
    stop_input(
      "The model needs a sample in at least 2 areas.", x = "{.arg data} has one in {areas}."
    )
  }
  if (min(y) == max(y) && is.null(input$shares)) {
    stop_input(
      "{.var {input$response$label}} is {y[1]} in every row of {.arg data}, so there is nothing to
       model."
    )
  }
}

# Adds q = x %*% basis, with orthonormal columns, and drops the columns of x that others repeat.
orthonormalise <- function(built, has_one = attr(built$design$terms, "intercept") == 1) {
  x <- built$x
  check_design_size(nrow(x), ncol(x))
  core <- .Call(ffi_orthonormalise, x, has_one)
  kept <- which(core$kept == 1)
  if (length(kept) == 0 || length(kept) >= nrow(x)) {
    stop_input(
      "The model has {ncol(x)} coefficient{?s}, which {nrow(x)} row{?s} of {.arg data} cannot
       determine together with a variance.",
      i = "Use fewer covariates, and check that none holds numbers read as text."
    )
  }
  if (length(kept) < ncol(x)) {
    return(orthonormalise(drop_aliased(built, kept), has_one))
  }
  c(built, core[c("q", "basis")])
}

drop_aliased <- function(built, kept) {
  warn(
    "aliased",
    "Dropped from the model, since the other columns determine {?it/them} in {.arg data}:
     {.var {colnames(built$x)[-kept]}}.",
    i = "Predictions hold only where the population obeys the same relation."
  )
  built$x <- built$x[, kept, drop = FALSE]
  built$design$columns <- built$design$columns[kept]
  built$design$assign <- built$design$assign[kept]
  built
}

# Each unit's area, as an index.
unit_areas <- function(survey) {
  if (length(survey$n) == length(survey$y)) {
    seq_along(survey$n)
  } else {
    rep.int(seq_along(survey$n), survey$n)
  }
}

# How many units of the population each of the given rows is.
unit_counts <- function(survey, units) {
  if (is.null(survey$count)) rep(1, length(units)) else survey$count[units]
}

# The sampled units in each of the groups 1, ..., `groups`, given each row's group or NA.
count_units <- function(survey, group, groups, units = seq_along(group)) {
  known <- !is.na(group)
  if (is.null(survey$count)) {
    tabulate(group, groups)
  } else {
    group_sums(survey$count[units[known]], group[known], groups)
  }
}

# The sample size of each area. An area-level model may have one for each of an area's rows.
area_sizes <- function(survey) {
  sizes <- survey$sample_size %||% survey$n
  if (length(sizes) == length(survey$n)) sizes else area_averages(survey, sizes) * survey$n
}

area_averages <- function(survey, values) {
  group_sums(values, unit_areas(survey), length(survey$keys)) / survey$n
}
