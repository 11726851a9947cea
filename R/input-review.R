# What can be judged only over a whole population, which is read in chunks and perhaps by several
# workers. Whatever reads some of it reports sightings, and they are reviewed together at the end.

report_sighting <- function(sighting) {
  signalCondition(structure(sighting, class = c("saekit_sighting", "condition")))
}

# The `value` of the code, and its distinct `sightings`.
with_sightings <- function(code) {
  seen <- list()
  value <- withCallingHandlers(code, saekit_sighting = function(sighting) {
    seen[[length(seen) + 1]] <<- unclass(sighting)
  })
  list(value = value, sightings = unique(seen))
}

reviewed <- function(code) {
  result <- with_sightings(code)
  if (length(result$sightings) > 0) review_sightings(result$sightings)
  result$value
}

review_sightings <- function(sightings) {
  field <- function(some, name) unlist(lapply(some, `[[`, name))
  levels <- Filter(function(sighting) !is.null(sighting$covariate), sightings)
  for (own in split(levels, field(levels, "covariate"))) {
    keys <- sort(unique(field(own, "keys")), method = "radix")
    known <- own[[1]]$known
    label <- own[[1]]$covariate
    twice <- is.na(match_keys(keys, known, label)) & fold_keys(keys) %in% fold_keys(known)
    if (any(twice)) stop_unclear_codes(label, keys, known, fold_keys(keys[twice][1]))
  }
  groups <- Filter(function(sighting) !is.null(sighting$grouping), sightings)
  for (own in split(groups, field(groups, "grouping"))) {
    all <- function(name) unique(field(own, name))
    review_groups(all("grouping"), all("met"), all("new"), all("expected"), any(all("is_text")))
  }
  outside <- Filter(function(sighting) !is.null(sighting$column), sightings)
  if (length(outside) > 0) {
    worst <- outside[[which.max(field(outside, "distance"))]] # nolint: object_usage_linter.
    warn(
      "range",
      "The population lies far outside the survey's range of
       {.var {unique(field(outside, 'column'))}}.",
      x = "{.var {worst$column}} reaches {signif(worst$value, 4)}, and in the survey runs from
           {signif(worst$range[1], 4)} to {signif(worst$range[2], 4)}.",
      i = "Check its unit, and look for codes that stand for missing values."
    )
  }
}

# A population's groups that the survey has `met`, its `new` ones, and those `expected` in it.
review_groups <- function(label, met, new, expected, is_text) {
  if (length(new) == 0) {
    return(invisible())
  }
  remedy <- "If they are the same groups, use the same codes in both."
  lost <- setdiff(expected, met)
  if (length(met) == 0) {
    warn(
      "codes", "{.arg newdata} and the survey have no {.var {label}} in common.",
      x = "All its groups count as new, and get no predicted effect.", i = remedy
    )
  } else if (length(lost) > 0) {
    warn(
      "codes",
      "{.arg newdata} lacks the survey's {.var {label}} {list_some(lost)}, and has others.",
      x = "These count as new, and get no predicted effect: {list_some(new)}.", i = remedy
    )
  } else if (is_text) {
    keys <- c(met, new)
    warn_if_alike(keys[fold_letters(keys) %in% fold_letters(new)], label, "newdata")
  }
}

# The least and the greatest value of each column: a matrix of two rows.
column_ranges <- function(x) {
  .Call(ffi_column_ranges, x)
}

# Far is more than twice the width of the survey's range beyond it.
report_outside <- function(x, survey_range, names = colnames(x)) {
  range <- column_ranges(x)
  width <- survey_range[2, ] - survey_range[1, ]
  distance <- rbind(survey_range[1, ] - range[1, ], range[2, ] - survey_range[2, ]) /
    rep(width, each = 2)
  for (at in which(distance > 2 & is.finite(distance))) {
    k <- (at + 1) %/% 2
    report_sighting(list(
      column = names[k], value = range[at], range = survey_range[, k], distance = distance[at]
    ))
  }
}
