# From the `target` and `by` of benchmark() to the margins of meet_margins(). A margin's targets are
# means, and it also has its `label`, and each group's `names`, `mass`, `stratum` and the `unit`
# that turns its mean into the user's figure. A stratum is a quantity, category and time.

benchmark_margins <- function(cells, target, by, weights) {
  by <- margin_columns(by, cells$context)
  targets <- if (is_one_target(target)) list(target) else target
  if (identical(target, "direct")) targets <- rep(targets, length(by))
  if (length(by) != length(targets)) {
    stop_input(
      "{.arg target} has {length(targets)} margin{?s}, and {.arg by} has {length(by)}.",
      i = "Give a list of targets, one for each. To cross two columns, write {.code ~region:sex}."
    )
  }
  labels <- vapply(by, function(columns) paste(names(columns), collapse = ":"), "")
  if (setequal(names(targets), labels)) targets <- targets[labels]
  figures <- if (any(vapply(targets, identical, NA, "direct"))) cell_figures(cells, weights)
  margins <- Map(function(columns, target, number) {
    margin <- new_margin(cells, columns)
    if (identical(target, "direct")) {
      direct_margin(cells, margin, figures)
    } else {
      target <- margin_level(target, columns)
      given_margin(
        cells, margin, target_table(cells, target, columns), number, table_details(target)
      )
    }
  }, by, targets, seq_along(by))
  reconcile(cells, margins, figures)
}

# For each margin, its columns' values in the rows of the table.
margin_columns <- function(by, context) {
  split_call <- function(expression, operator) {
    if (is.call(expression) && identical(expression[[1]], as.name(operator))) {
      do.call(c, lapply(as.list(expression)[-1], split_call, operator))
    } else {
      list(expression)
    }
  }
  specs <- if (is.list(by) || is.character(by)) as.list(by) else list(by)
  do.call(c, lapply(specs, function(spec) {
    if (is.null(spec)) {
      return(list(list()))
    }
    if (is_string(spec)) spec <- stats::as.formula(call("~", as.name(spec)), globalenv())
    if (!inherits(spec, "formula") || length(spec) != 2) stop_not_a_column("by", describe(spec))
    unknown <- setdiff(all.vars(spec), names(context))
    if (length(unknown) == length(all.vars(spec)) && length(unknown) > 0) {
      stop_input(
        "{.var {unknown[1]}} is not a column of {.arg x}, nor one of the population that is constant
         within areas.",
        i = suggest(unknown[1], names(context)) %||%
          "Add it to the table, or to the population. From a database, name it in {.arg keep}."
      )
    }
    lapply(split_call(spec[[2]], "+"), function(term) {
      columns <- lapply(split_call(term, ":"), bind_column, context, environment(spec), "x", "by")
      values <- lapply(
        lapply(columns, read_codes, context, "x"), function(own) own$codes[own$index]
      )
      stats::setNames(values, vapply(columns, `[[`, "", "label"))
    })
  }))
}

new_margin <- function(cells, columns) {
  first <- cells$first
  strata <- c(
    list(indicator = cells$facts$quantity),
    cells$table[intersect(c("category", "from", "time"), names(cells$table))]
  )
  keys <- take_rows(c(columns, strata[setdiff(names(strata), names(columns))]), first)
  number <- function(columns) distinct_rows(lapply(columns, unclass))
  group <- number(keys)
  keys <- take_rows(keys, group$first)
  shown <- Map(code_keys, keys, names(keys), "x")
  list(
    group = group$group, keys = keys, stratum = number(take_rows(strata, first))$group[group$first],
    label = if (length(columns) > 0) paste(names(columns), collapse = ":"),
    names = do.call(paste, c(unname(shown), sep = ", "))
  )
}

# Keeps the cells that are `used`, and the groups that have any. Targets are still to come.
with_used_cells <- function(cells, margin, used) {
  kept <- sort(unique(margin$group[used]))
  if (length(kept) == 0) stop_unused("{.arg target} fits no row of {.arg x}.")
  margin$group <- replace(match(margin$group, kept), !used, NA)
  margin[c("stratum", "names")] <- take_rows(margin[c("stratum", "names")], kept)
  margin$mass <- group_sums(cells$mass[used], margin$group[used], length(kept))
  margin$weight <- cells$mass / margin$mass[margin$group]
  margin$unit <- rep(1, length(kept))
  c(margin, list(kept = kept))
}

margin_means <- function(margin, values, weight = margin$weight) {
  own <- which(!is.na(margin$group))
  weight <- weight[own]
  sums <- function(x) group_sums(x, margin$group[own], length(margin$mass))
  sums(values[own, , drop = FALSE] * weight) / sums(weight)
}

direct_margin <- function(cells, margin, figures) {
  means <- direct_values(cells, figures)
  known <- !is.na(means[, 1])
  survey <- figures[[1]]
  area_level <- !is.null(survey$transform) || isTRUE(survey$are_direct) && !survey$weighted
  if (!area_level && !survey$weighted) {
    inform("The fit has no survey weights, so the targets are the sample's plain means.")
  }
  quantity <- cells$facts$quantity[cells$first]
  empty <- setdiff(margin$group[quantity %in% quantity[known]], margin$group[known])
  if (length(empty) > 0) {
    stop_input(
      "There is no sample, and so no direct estimate, for {list_some(margin$names[empty])}.",
      i = "Use larger groups in {.arg by}."
    )
  }
  margin <- with_used_cells(cells, margin, if (area_level) known else quantity %in% quantity[known])
  means[!known, ] <- 0
  weight <- if (area_level) cells$mass else survey$weight[cells$places$domain]
  exposure <- rep(1, length(weight))
  if (!is.null(survey$exposed)) {
    # The group's rate over all of its sample, times its mean exposure.
    exposed <- survey$exposed[cells$places$core]
    weight[exposed] <- survey$exposure[cells$places$domain[exposed]]
    exposure <- place_exposures(survey, cells$details, cells$places)
  }
  if (cells$declared && !area_level) exposure <- exposure / cells$mass
  c(margin, list(
    target = margin_means(margin, means / exposure, weight) *
      drop(margin_means(margin, cbind(exposure))),
    direct = TRUE, counted = group_sums(weight[known], margin$group[known], length(margin$mass))
  ))
}

# A target as a table with the column `estimate`.
target_table <- function(cells, target, columns) {
  if (is_survey_result(target)) target <- survey_target(cells, target)
  if (is.numeric(target)) {
    if (is.null(names(target))) {
      if (length(target) != 1) stop_input("Several values of {.arg target} need names.")
      return(list(estimate = as.double(target)))
    }
    fits <- vapply(c("indicator", "category"), function(name) {
      known <- c(as.character(cells$table[[name]]), if (name == "indicator") cells$facts$alias)
      all(names(target) %in% known)
    }, NA)
    name <- if (length(columns) == 1) names(columns) else names(which(fits))[1]
    if (is.na(name)) {
      stop_input("The names of {.arg target} must be indicators or categories of {.arg x}.")
    }
    return(stats::setNames(list(names(target), as.double(target)), c(name, "estimate")))
  }
  if (!is.data.frame(target)) {
    stop_input(
      "{.arg target} must be a number, a table or {.val direct}.", x = "It is {describe(target)}."
    )
  }
  if (!inherits(target, "sae_estimates")) target <- check_table(target, "target")
  table <- as.list(aligned_table(cells$table, cells$details, target, "target"))
  if (length(columns) == 1 && is.null(table[[names(columns)]])) {
    names(table)[names(table) == "area"] <- names(columns)
  }
  check_has_columns(table, names(columns), "target")
  others <- setdiff(names(table), c(names(columns), key_columns))
  name <- c(intersect(c("target", "estimate"), others), if (length(others) == 1) others)[1]
  if (is.na(name)) stop_input("{.arg target} must have its figures in a column {.var target}.")
  table$estimate <- check_numeric(plain_column(table[[name]], name, "target"), name, "target")
  table
}

# `theirs` are the details of a target that is a table of estimates.
given_margin <- function(cells, margin, table, number, theirs) {
  labels <- unique((cells$table[["indicator"]] %||% "mean")[cells$rows])
  labels <- labels[!is.na(labels)]
  if (is.null(table[["indicator"]])) {
    if (length(labels) > 1) {
      stop_input(
        "{.arg x} has several indicators, so {.arg target} must say which it is for.",
        i = "Name it, as in {.code c({labels[1]} = ...)}, or give it a column {.var indicator}."
      )
    }
    table$indicator <- rep(labels, length(table$estimate))
  }
  facts <- indicator_facts(cells$details, table$indicator)
  facts <- with_poor_known(facts, cells$details, table$estimate)
  total <- facts$total | cells$declared & is.null(theirs)
  own <- match(facts$label, cells$facts$label)
  table$indicator <- ifelse(
    is.na(own), own_quantities(facts, cells$drifts), cells$facts$quantity[own]
  )
  check_targets_add_up(cells, facts, theirs)
  lacking <- setdiff(names(margin$keys), names(table))
  if (any(lengths(lapply(margin$keys[lacking], unique)) > 1)) {
    stop_input("{.arg target} needs a figure for each {.var {lacking}}.")
  }
  # A mean and a total can both be given, and must then agree.
  found <- lapply(c(FALSE, TRUE), function(is_total) {
    rows <- which(total == is_total)
    keys <- intersect(names(margin$keys), names(table))
    if (length(rows) == 0) NA else rows[match_table_rows(
      margin$keys, take_rows(table, rows), keys, "target"
    )]
  })
  found <- lapply(found, rep_len, length(margin$names))
  row <- ifelse(is.na(found[[2]]), found[[1]], found[[2]])
  check_targets_cover(margin, table, row, unlist(found))
  margin <- with_used_cells(cells, margin, !is.na(row[margin$group]))
  row <- row[margin$kept]
  margin$unit <- ifelse(total[row], margin$mass, 1)
  check_same_units(
    cells$details, theirs, margin_sizes(cells, margin), take_rows(table, row), "target",
    margin$label %||% theirs$area
  )
  if (isTRUE(cells$sizeless) && !all(total[row])) stop_needs_sizes()
  figure <- table$estimate[row] / margin$unit
  check_agree(
    table$estimate[found[[1]][margin$kept]], figure, margin$names, "The mean and the total"
  )
  margin$target <- cbind(figure, replicate_targets(cells, margin, table[["mse"]][row], number))
  margin
}

check_targets_add_up <- function(cells, facts, theirs) {
  averaged <- facts$label[!facts$additive & facts$label %in% cells$facts$label]
  is_own <- !is.na(facts$alias[match(averaged, facts$label)])
  if (length(averaged) > 0 && if (any(is_own)) !is.null(theirs) else !any(facts$additive)) {
    stop_input(
      "The areas' {.val {averaged[1]}} does not average to that of a larger area.",
      i = "Benchmark only means, totals and poverty measures."
    )
  }
  if (cells$drifts && any(facts$change & !facts$total)) {
    inform(
      "The areas' sizes change too, so the target is taken as the average of their changes, which is
       not the change in the overall mean."
    )
  }
}

# The sampled units, the population's, and all whom they count, in each of a margin's groups.
margin_sizes <- function(cells, margin) {
  own <- which(!is.na(margin$group))
  sums <- function(values) {
    if (is.numeric(values)) group_sums(values[own] + 0, margin$group[own], length(margin$mass))
  }
  list(
    n = sums(cells$table[["n"]][cells$first]), N = sums(cells$table[["N"]][cells$first]),
    mass = sums(cells$counted)
  )
}

# An indicator's targets must cover all its groups, and a group without areas is a mistake too.
check_targets_cover <- function(margin, table, row, used) {
  row[!is.finite(table$estimate[row])] <- NA
  lacking <- is.na(row) & margin$stratum %in% margin$stratum[!is.na(row)]
  if (any(lacking)) {
    stop_input("{.arg target} has no figure for {list_some(margin$names[lacking])}.")
  }
  refuse_rows(
    seq_along(table$estimate) %in% used & !is.finite(table$estimate), "is missing", "estimate",
    "target", "Give every figure."
  )
  unused <- setdiff(which(table$indicator %in% margin$keys$indicator), used)
  if (length(unused) > 0 && !all(is.na(row))) {
    inform("Not used, since {.arg x} has no such areas: {list_rows(unused)} of {.arg target}.")
  }
}

check_agree <- function(a, b, names, what, unit = 1) {
  gap <- abs(a - b) / pmax(abs(a), abs(b), 1e-300)
  if (any(gap > 1e-10, na.rm = TRUE)) {
    k <- which.max(gap)
    a <- a[k] * rep_len(unit, length(gap))[k]
    b <- b[k] * rep_len(unit, length(gap))[k]
    stop_input(
      "{what} in {.arg target} contradict each other by {signif(abs(a - b), 4)}, or
       {signif(100 * gap[k], 2)} %.",
      x = "For {names[k]}, one gives {signif(a, 10)} and the other {signif(b, 10)}.",
      i = "Scale one to agree with the other."
    )
  }
}

# Each replicate's true figure, with the error that the target is said to have.
replicate_targets <- function(cells, margin, mse, number) {
  boot <- cells$boot
  if (is.null(boot)) {
    return(NULL)
  }
  targets <- margin_means(margin, cells$truths)
  if (is.null(mse)) {
    return(targets)
  }
  if (!isTRUE(all(mse >= 0))) stop_input("{.var mse} in {.arg target} must be known in every row.")
  normals <- vapply(paste("target", number, margin$names, sep = "\n"), function(place) {
    .Call(ffi_normals, boot$seed, place, 0, 0, boot$B)[boot$replicates]
  }, numeric(ncol(targets)))
  noise <- t(normals) * sqrt(mse) / margin$unit
  if (!is.null(margin$keys$category)) {
    others <- take_rows(margin$keys[names(margin$keys) != "category"], margin$kept)
    place <- distinct_rows(lapply(others, unclass))$group
    whole <- tabulate(place) == nlevels(margin$keys$category)
    noise <- noise - (group_sums(noise, place, max(place)) * whole / tabulate(place))[place, ]
  }
  targets + noise
}

# Margins that cover the same cells must have the same grand mean. Direct targets, and those of
# replicates, are shifted to one: the first given margin's, or else the whole survey's.
reconcile <- function(cells, margins, figures) {
  check_shares_add_up(margins)
  if (length(margins) == 1) {
    return(margins)
  }
  strata <- max(unlist(lapply(margins, `[[`, "stratum")))
  grand <- function(margin, weight = margin$mass) {
    group_sums(margin$target * weight, margin$stratum, strata) /
      group_sums(weight, margin$stratum, strata)
  }
  direct <- vapply(margins, function(margin) isTRUE(margin[["direct"]]), NA)
  lead <- margins[[which.min(direct)]]
  common <- if (all(direct)) grand(lead, lead$counted) else grand(lead)
  Map(function(margin, is_direct) {
    own <- grand(margin)
    if (!is_direct) {
      unit <- if (any(lead$unit != 1)) group_sums(lead$mass, lead$stratum, strata) else 1
      check_agree(common[, 1], own[, 1], rep("all areas together", strata), "The margins", unit)
    }
    shift <- common - own
    margin$target <- margin$target + replace(shift, is.na(shift), 0)[margin$stratum, , drop = FALSE]
    margin
  }, margins, direct)
}

check_shares_add_up <- function(margins) {
  has_shares <- function(margin) is.factor(margin$keys$category) && is.null(margin$keys[["from"]])
  for (margin in Filter(has_shares, margins)) {
    others <- take_rows(margin$keys[names(margin$keys) != "category"], margin$kept)
    place <- distinct_rows(lapply(others, unclass))
    whole <- tabulate(place$group) == nlevels(margin$keys$category)
    sums <- group_sums(margin$target[, 1], place$group, length(whole))
    check_agree(
      ifelse(whole | sums > 1, sums, NA), rep(1, length(whole)),
      rep("the sum over the categories", length(whole)), "The categories and the population's size",
      margin$unit[place$first]
    )
  }
}
