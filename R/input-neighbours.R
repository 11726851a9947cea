# The input gate for neighbours: which of the data's areas they mean.
#
# Neighbours are kept as links `from` one area `to` another with a `weight`, among `count` areas
# that may have `keys`.

# With the areas numbered as in `areas`, and each one's weights adding up to 1. `first` are the
# areas in the order of the data, and `row_names` the data's if it has one row for each.
read_neighbours <- function(neighbours, areas, label, first = unique(areas$index),
                            row_names = NULL, is_read = FALSE) {
  links <- if (is_read) neighbours else as_links(neighbours, label, areas$keys)
  if (!all(is.finite(links$weight) & links$weight >= 0)) {
    stop_input("{.arg neighbours} has weights that are negative, missing or infinite.")
  }
  place <- place_neighbours(links, areas, label, first, row_names)
  from <- place[links$from]
  to <- place[links$to]
  kept <- which(links$weight > 0 & from != to & !duplicated(distinct_rows(list(from, to))$group))
  if (length(kept) == 0) stop_input("No area in {.arg neighbours} has a neighbour.")
  kept <- kept[order(from[kept], to[kept])]
  weight <- links$weight[kept]
  sums <- group_sums(weight, from[kept], length(areas$keys))
  # Weights that were standardised and then rounded stay as they are.
  if (any(sums > 0 & abs(sums - 1) > 0.05)) weight <- weight / sums[from[kept]]
  structure(
    list(
      count = length(areas$keys), keys = areas$keys, from = from[kept], to = to[kept],
      weight = weight
    ),
    class = "sae_neighbours"
  )
}

# The data's area for each of the neighbours' own.
place_neighbours <- function(links, areas, label, first, row_names) {
  keys <- links$keys
  if (is.null(keys)) {
    return(place_in_order(links, label, first))
  }
  if (inherits(links, "sae_neighbours")) {
    return(place_by_code(links, areas, label))
  }
  if (length(row_names) != length(first)) row_names <- NULL
  if (identical(keys, row_names) && !is_count(keys)) {
    return(first)
  }
  if (!is.null(label) && could_be_codes(links, areas, row_names)) {
    place <- place_by_code(links, areas, label)
    if (is_count(sort_numbers(keys))) check_are_codes(links, place, first, label, row_names)
    return(place)
  }
  place_by_row_name(links, label, first, row_names)
}

# Numbers that count the areas may be row numbers, whatever the codes are.
check_are_codes <- function(links, place, first, label, row_names) {
  by_row_name <- if (setequal(links$keys, row_names)) first[match(links$keys, row_names)]
  if (isTRUE(links$named)) {
    if (!identical(place, first)) {
      inform("The names of {.arg neighbours} are taken as codes, and not as row numbers.")
    }
  } else if (!identical(place, first)) {
    stop_two_orders(paste0("codes in `", label, "`"))
  } else if (!is_count(row_names) && !identical(by_row_name %||% first, first)) {
    stop_two_orders("row names of `data`")
  }
}

# 1, ..., n or 0, ..., n - 1.
is_count <- function(keys) {
  any(vapply(0:1, function(less) identical(keys, as.character(seq_along(keys) - less)), NA))
}

sort_numbers <- function(keys) {
  keys[order(nchar(keys, "bytes"), keys, method = "radix")]
}

could_be_codes <- function(links, areas, row_names) {
  keys <- links$keys
  if (is_count(keys) || (!isTRUE(links$named) && setequal(keys, row_names))) {
    setequal(fold_keys(keys), fold_keys(areas$keys))
  } else {
    TRUE
  }
}

# Row names follow a table through sorting, unless something numbers its rows anew. So if only one
# side's are in their plain order, the rows may have been sorted before that, or after.
place_by_row_name <- function(links, label, first, row_names) {
  keys <- links$keys
  if (identical(keys, row_names) || !setequal(keys, row_names)) {
    return(place_in_order(links, label, first))
  }
  if (is_count(keys) || is_count(row_names)) stop_two_orders("row names of `data`")
  first[match(keys, row_names)]
}

stop_two_orders <- function(what) {
  stop_input(
    "The areas of {.arg neighbours} are numbered, and it is unclear what the numbers mean.",
    x = "They could be the {what}, or the areas could be in the order of {.arg data}.
         Those differ.",
    i = "Give the sf layer itself, with the column of {.arg area}. Or make the neighbours from the
         very rows of {.arg data}, after sorting those by their codes."
  )
}

place_by_code <- function(links, areas, label) {
  keys <- links$keys
  if (anyDuplicated(keys) > 0) {
    stop_input("{.arg neighbours} has {list_areas(unique(keys[duplicated(keys)]))} more than once.")
  }
  place <- match_keys(keys, areas$keys, label %||% "area")
  absent <- setdiff(seq_along(areas$keys), place)
  if (anyNA(place) || length(absent) > 0) {
    stop_input(
      "{.arg neighbours} and {.arg data} must have the same areas.",
      x = if (length(absent) > 0) "{.arg neighbours} lacks {list_areas(areas$keys[absent])}.",
      x = if (anyNA(place)) "{.arg data} lacks {list_areas(keys[is.na(place)])}.",
      i = if (all(is.na(place))) {
        "Its names are no codes of {.var {label}}. Give the sf layer itself, or set its names: those
         of a matrix, or the attribute {.field region.id}."
      } else {
        "An area without sample needs a row whose response is NA."
      }
    )
  }
  place
}

place_in_order <- function(links, label, first) {
  if (links$count != length(first)) {
    stop_input("{.arg neighbours} has {links$count} areas, and {.arg data} has {length(first)}.")
  }
  if (!is.null(label)) {
    inform(
      "{.arg neighbours} has no area codes, so its areas are taken in the order of {.arg data}."
    )
  }
  first
}
