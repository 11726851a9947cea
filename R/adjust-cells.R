# What benchmark() and limit_translation() share: a table or a bootstrap as cells, and back.
#
# A cell is a domain's mean of one additive quantity, which a mean and a total have in common. The
# `values` of the cells have a column for the estimates, and one for each replicate.

new_adjustment <- function(x, size = NULL, total = FALSE) {
  boot <- if (inherits(x, "sae_bootstrap")) check_fit(x)
  if (!is.null(boot)) check_has_predictions(boot)
  if (inherits(x, "sae_fit")) {
    stop_input("{.arg x} must hold estimates.", i = "Call {.fn predict} or {.fn bootstrap} first.")
  }
  table <- check_estimates(boot$estimates %||% x, "x", c("area", "estimate"))
  details <- table_details(boot$estimates %||% x)
  if (is.null(details)) check_one_level(table)
  places <- row_places(details, original_rows(table, details))
  columns <- take_rows(as.list(details$origin$columns), places$domain)
  is_empty <- names(table) %in% names(columns) & vapply(table, function(own) all(is.na(own)), NA)
  context <- as_frame(utils::modifyList(columns, as.list(table)[!is_empty]), nrow(table))
  facts <- table_facts(table, details)
  total <- check_flag(total) && !all(facts$total)
  declared <- total & !facts$total | isTRUE(details$estimand$as_given)
  facts$total <- facts$total | declared
  counted <- row_masses(table, details$origin$mass[places$domain], borrowed_sizes(context))
  ranges <- row_ranges(replace(facts, "total", list(facts$total & !declared)), counted)
  mass <- adjusted_masses(context, counted, size, total, all(facts$total))
  scale <- ifelse(facts$total, mass, 1)
  rows <- which((facts$additive | !is.na(facts$alias)) & !is.na(table$estimate))
  if (length(rows) == 0) {
    stop_unused("{.arg x} has no additive indicator, such as a mean, a total or a poverty rate.")
  }
  keys <- intersect(setdiff(key_columns, c("category", "indicator")), names(table))
  place <- distinct_rows(lapply(table[keys], unclass))$group
  category <- as.character(table[["category"]] %||% rep(NA, nrow(table)))
  refuse_rows(
    duplicated(distinct_rows(list(place, category, facts$quantity, facts$total))$group) &
      seq_along(place) %in% rows,
    "repeats", "area", "x", "Keep one row for each area and indicator."
  )
  drifts <- sizes_drift(table$estimate / scale, place, facts, counted)
  facts$quantity <- own_quantities(facts, drifts)
  if (is.null(details)) facts$quantity <- shared_quantities(table$estimate / scale, place, facts)
  cell <- distinct_rows(list(place, category, facts$quantity), rows)
  first <- rows[cell$first]
  in_cells <- function(values) as.matrix(values)[first, , drop = FALSE] / scale[first]
  list(
    x = x, boot = boot, table = table, details = details, context = context, facts = facts,
    rows = rows, cell = cell$group, first = first, scale = scale, place = place,
    category = category, places = take_rows(places, first), mass = mass[first],
    counted = counted$now[first], declared = all(declared), drifts = drifts,
    sizeless = is.null(size) && anyNA(counted$now) && all(mass == 1),
    borrows_sizes = is.null(size) && !total && anyNA(counted$now) && is.null(table[["N_hat"]]),
    lower = drop(in_cells(ranges$lower)), upper = drop(in_cells(ranges$upper)),
    values = in_cells(cbind(table$estimate, boot$predictions)),
    truths = if (!is.null(boot)) in_cells(boot$truths)
  )
}

# A table of direct estimates has the areas' sizes, or else their estimates.
borrowed_sizes <- function(context) {
  known <- context[names(context) %in% c("N", "N_weighted")]
  known <- Filter(function(own) is.numeric(own) && !anyNA(own), known)
  if (!is.null(context[["N_hat"]])) known[["N_weighted"]] %||% known[["N"]] %||% context[["N_hat"]]
}

# Totals add up without their sizes.
adjusted_masses <- function(context, counted, size, total, all_totals) {
  size <- new_column(size, context, "x")
  if (!is.null(size)) {
    read_amounts(size, context, "x", zero = FALSE)
  } else if (total || all_totals && !isTRUE(all(counted$roughly > 0))) {
    rep(1, nrow(context))
  } else {
    counted$roughly
  }
}

# Whether the areas' sizes change over a change, so that its total is no multiple of its mean.
sizes_drift <- function(means, place, facts, counted) {
  own <- which(facts$change & facts$additive)
  first <- own[match(place[own], place[own])]
  differs <- function(a, b) any(abs(a - b) > 1e-9 * pmax(abs(a), abs(b)), na.rm = TRUE)
  differs(counted$before[own], counted$now[own]) ||
    anyNA(counted$before[own]) && differs(means[own], means[first])
}

# In a plain data frame, a total that is another indicator times the size is that one's total.
shared_quantities <- function(means, place, facts) {
  totals <- which(facts$total)
  quantity <- facts$quantity
  for (other in if (length(totals) > 0) setdiff(quantity[facts$additive], quantity[totals])) {
    rows <- which(quantity == other)
    if (isTRUE(all.equal(means[totals], means[rows[match(place[totals], place[rows])]]))) {
      return(replace(quantity, rows, quantity[totals[1]]))
    }
  }
  quantity
}

own_quantities <- function(facts, drifts) {
  replace(facts$quantity, drifts & facts$change & facts$total, "total_change")
}

# The constraint that each domain's categories add up to 1, or their changes to what they did, if
# there are any.
category_margin <- function(cells) {
  category <- cells$category[cells$first]
  if (all(is.na(category))) {
    return(NULL)
  }
  place <- distinct_rows(list(cells$place[cells$first], cells$facts$quantity[cells$first]))
  whole <- group_sums(cells$values[, 1], place$group, length(place$first))
  is_change <- cells$facts$change[cells$first[place$first]]
  lacks <- ifelse(
    is_change, tabulate(place$group) < length(levels(as.factor(cells$table$category))),
    abs(whole - 1) > 1e-8
  )
  if (any(lacks)) {
    stop_input(
      "{.arg x} lacks some categories in
       {list_table_areas(cells$table, cells$first[place$first[lacks]])}.",
      i = "Adjust all of an area's categories together, so that they still add up."
    )
  }
  list(
    group = place$group, weight = rep(1, length(category)),
    target = matrix(ifelse(is_change, whole, 1), length(whole), ncol(cells$values))
  )
}

# The survey's direct_figures() for the estimates, and for each replicate.
cell_figures <- function(cells, weights = NULL) {
  boot <- cells$boot
  origin <- cells$details$origin
  if (is.null(boot) && !is.null(force_column(weights, "weights"))) {
    stop_input(
      "A table does not hold the survey, so it takes no {.arg weights}.",
      i = "Give the result of {.fn sae_direct} as {.arg target}, or benchmark a bootstrap."
    )
  }
  if (is.null(origin$direct) || anyNA(unchanged_rows(cells$table, cells$details)[cells$first])) {
    stop_input(
      "{.arg x} does not know the survey's direct estimates for its rows.",
      i = if (any(cells$facts$change)) {
        "Adjust the estimates at both {.arg times}, and take their difference."
      } else {
        "Give the result of {.fn sae_direct} instead."
      }
    )
  }
  counting <- boot$target$counting %||% origin$counting
  weight <- boot$fit$survey$weight
  weights <- if (!is.null(boot)) new_column(weights, boot$fit$data, "data")
  if (!is.null(weights)) {
    weight <- read_amounts(weights, boot$fit$data, "data", boot$fit$survey$rows, FALSE)
    counting <- with_survey_weights(counting, boot$fit$survey, weight, weights$label)
  }
  check_counted(counting, "Or give the result of {.fn sae_direct} for the same people.")
  warn_if_subgroup(origin$counting)
  figures <- if (is.null(boot)) list(origin$direct) else replicate_figures(
    boot, counting$weight %||% weight
  )
  figures[[1]]$weighted <- !is.null(weights) || isTRUE(origin$direct$weighted)
  figures
}

# figures_at() for the cells.
direct_values <- function(cells, figures, reach = 0) {
  figures_at(figures, cells$details, cells$places, reach) / if (cells$declared) cells$mass else 1
}

# Names the indicators none of whose cells is `moved`. A multinomial model's formulas follow.
tell_left <- function(cells, moved, lack) {
  labels <- cells$facts$label
  left <- setdiff(labels, labels[cells$rows[moved[cells$cell]]])
  if (length(left) > 0 && is.null(cells$table[["category"]])) {
    inform("Left as {cli::qty(left)}{?it is/they are}, for lack of {lack}: {.val {left}}.")
  }
}

# The table or bootstrap with new `values` of its cells. `note` says what was done.
with_cells <- function(cells, values, note) {
  all <- cbind(cells$table$estimate, cells$boot$predictions)
  all[cells$rows, ] <- values[cells$cell, , drop = FALSE] * cells$scale[cells$rows]
  all <- with_ratios(cells, values, all)
  table <- cells$boot$estimates %||% cells$x
  stale <- intersect(error_columns, names(table))
  table <- without_errors(table)
  table[["estimate"]] <- all[, 1]
  if (is.null(cells$details)) warn_if_unbounded(cells, all[, 1])
  if (!is.null(cells$details)) {
    details <- cells$details
    details[error_facts] <- NULL
    original <- unchanged_rows(cells$table, details)
    details$origin$estimate[original[!is.na(original)]] <- all[!is.na(original), 1]
    details$adjusted <- c(details$adjusted, note)
    moved <- cells$facts$label[which(all[, 1] != cells$table$estimate)]
    details$moved <- union(details[["moved"]], moved)
    attr(table, "details") <- details
  }
  if (length(stale) > 0) {
    inform(
      "The errors no longer hold, and were removed.",
      i = "For new ones, adjust the result of {.fn bootstrap}, and then call {.fn mse}."
    )
  }
  if (is.null(cells$boot)) {
    return(table)
  }
  boot <- cells$boot
  boot$estimates <- table
  boot$predictions <- all[, -1, drop = FALSE]
  boot$target$adjusted <- TRUE
  boot
}

without_errors <- function(table) {
  for (name in intersect(error_columns, names(table))) table[[name]] <- NULL
  if (!is.null(attr(table, "details"))) attr(table, "details")[error_facts] <- NULL
  table
}

# A plain data frame no longer says that its means are proportions, or positive.
warn_if_unbounded <- function(cells, estimate) {
  old <- cells$table$estimate
  always <- function(holds) stats::ave(holds | is.na(holds), cells$facts$label, FUN = all)
  crossed <- !cells$facts$change &
    (always(old >= 0) & estimate < 0 | always(old >= 0 & old <= 1) & estimate > 1)
  if (any(crossed, na.rm = TRUE)) {
    warn(
      "range",
      "The estimates have passed 0 or 1 in {list_table_areas(cells$table, which(crossed))}.",
      i = "If they must not, adjust the table of {.fn predict} itself, which knows their range."
    )
  }
}

# A multinomial model's formulas follow its new shares.
with_ratios <- function(cells, values, all) {
  ratios <- which(!cells$facts$additive & !is.null(cells$table[["category"]]))
  if (length(ratios) == 0) {
    return(all)
  }
  if (any(cells$facts$change)) {
    stop_input(
      "The change of a formula does not follow from those of the categories.",
      i = "Adjust the estimates at both {.arg times}, and take their difference."
    )
  }
  rows <- cells$details$origin$rows
  place <- cells$place[cells$first]
  at <- if (is.null(rows)) NA else match_rows(
    list(
      rep(cells$place[ratios], each = length(rows$columns)),
      rep(seq_along(rows$columns), length(ratios))
    ),
    list(place, cells$places$core)
  )
  if (anyNA(at)) {
    stop_input("The ratios in {.arg x} cannot be computed anew without their categories' rows.")
  }
  derived <- derive_rows(
    rows, values[at, , drop = FALSE], cells$mass[match(cells$place[ratios], place)]
  )
  label <- match(cells$table$indicator[ratios], rows$label)
  all[ratios, ] <- derived[(seq_along(ratios) - 1) * length(rows$label) + label, ]
  all
}

# Moves the values until every margin's weighted sums meet their targets, or for as long as that
# helps. A margin has each cell's `group` (or NA) and `weight`, and the groups' `target`. A step
# moves the cells of a group that are not at their bound in proportion to `pace(values)`.
meet_margins <- function(values, margins, pace, lower, upper) {
  margins <- lapply(margins, function(margin) c(margin, list(cells = which(!is.na(margin$group)))))
  worst <- Inf
  for (round in seq_len(20000)) {
    before <- values
    for (margin in margins) {
      own <- margin$cells
      group <- margin$group[own]
      gap <- margin_gaps(values, margin)$gap[group, , drop = FALSE]
      now <- values[own, , drop = FALSE]
      low <- matrix_part(lower, own)
      high <- matrix_part(upper, own)
      speed <- matrix_part(pace(values), own) * ifelse(gap > 0, now < high, now > low)
      reach <- group_sums(
        speed * margin$weight[own], group, nrow(margin$target)
      )[group, , drop = FALSE]
      values[own, ] <- pmin(pmax(now + ifelse(reach != 0, speed * gap / reach, 0), low), high)
    }
    misses <- lapply(margins, function(margin) margin_gaps(values, margin)$relative)
    miss <- max(unlist(misses))
    stalled <- round %% 50 == 0 && miss > 0.999 * worst
    if (miss < 1e-14 || stalled || identical(values, before)) break
    if (round %% 50 == 0) worst <- miss
  }
  list(values = values, misses = misses)
}

matrix_part <- function(values, rows) {
  if (is.matrix(values)) values[rows, , drop = FALSE] else values[rows]
}

margin_gaps <- function(values, margin) {
  own <- margin$cells
  terms <- values[own, , drop = FALSE] * margin$weight[own]
  sums <- function(x) group_sums(x, margin$group[own], nrow(margin$target))
  gap <- margin$target - sums(terms)
  list(gap = gap, relative = abs(gap) / pmax(sums(abs(terms)), abs(margin$target), 1e-300))
}
