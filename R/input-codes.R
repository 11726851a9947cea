# Area codes, and other labels on which two tables meet. A code is compared by its key: its text in
# composed UTF-8 without outer spaces, numbers written in full. A blank is missing.

code_keys <- function(codes, label, where) {
  if (is.double(codes) && !is.object(codes)) {
    return(number_keys(codes))
  }
  keys <- as.character(codes)
  if (is.integer(codes)) {
    return(keys)
  }
  unusual <- which(grepl("[^ -~]|^ | $|^$", keys, perl = TRUE, useBytes = TRUE))
  if (length(unusual) > 0) keys[unusual] <- clean_text(keys[unusual], label, where)
  keys
}

number_keys <- function(codes) {
  if (all(codes == trunc(codes) & abs(codes) < 2^31, na.rm = TRUE)) {
    return(as.character(as.integer(codes)))
  }
  keys <- sprintf(ifelse(is.finite(codes) & codes == round(codes), "%.0f", "%.15g"), codes + 0)
  keys[!is.finite(codes)] <- NA
  keys
}

clean_text <- function(text, label, where) {
  # Files read in a C locale give UTF-8 bytes without the mark.
  unmarked <- Encoding(text) == "unknown" & validUTF8(text)
  Encoding(text[unmarked]) <- "UTF-8"
  valid <- utf8::utf8_valid(text)
  if (!all(valid)) {
    stop_input(
      "{.var {label}} in {.arg {where}} has text in an unknown encoding.",
      x = "It has {list_some(unique(iconv(text[!valid], 'UTF-8', 'UTF-8', sub = 'byte')))}.",
      i = "Read the file again and name its encoding, such as {.code fileEncoding = \"latin1\"}."
    )
  }
  text <- trimws(utf8::utf8_normalize(text, remove_ignorable = TRUE), whitespace = "[\\h\\v]")
  text[!nzchar(text)] <- NA
  text
}

# Numbers the distinct codes of a column in the order of their keys. Returns each row's `index`, NA
# for a missing code, and for each distinct code its `keys` and the user's own `codes`.
index_codes <- function(values, label, where) {
  plain <- unclass(values)
  attributes(plain) <- NULL
  distinct <- distinct_rows(list(plain))
  codes <- pick(values, distinct$first)
  keys <- code_keys(codes, label, where)
  sorted <- key_order(codes, keys)
  index <- positions(sorted, length(keys))
  if (!is_whole(codes) && anyDuplicated(keys) > 0) {
    sorted <- sorted[!duplicated(keys[sorted])]
    index <- match(keys, keys[sorted])
  }
  list(index = pick(index, distinct$group), keys = pick(keys, sorted), codes = pick(codes, sorted))
}

# Keys are ordered by length and then by their bytes. For counting numbers that is the order of
# size, so their text, which R makes only on demand, is not needed.
key_order <- function(codes, keys) {
  if (is_whole(codes) && min(codes, 0) == 0) {
    return(order(codes, method = "radix"))
  }
  order(nchar(keys, "bytes"), keys, enc2utf8(as.character(codes)), method = "radix", na.last = NA)
}

is_whole <- function(values) {
  is.numeric(values) && !anyNA(values) &&
    (is.integer(values) || all(values == trunc(values) & abs(values) < 2^53 & 1 / values != -Inf))
}

# As index_codes(), for a column that may have no missing code.
read_codes <- function(column, data, where) {
  codes <- index_codes(read_column(column, data, where), column$label, where)
  if (anyNA(codes$index)) {
    remedy <- "Give every row a code, or remove those rows."
    refuse_rows(is.na(codes$index), "is missing", column$label, where, remedy)
  }
  with_labels(codes, column, data, where)
}

# The order of results: numbers by size, factors by level, text as in the C locale.
display_order <- function(codes) {
  order(if (is.character(codes$codes)) codes$keys else codes$codes, method = "radix")
}

# The position of each of `keys` in `known`. Keys that differ only in letter case or width, the
# kind of space or leading zeros are matched too, where that is one-to-one.
match_keys <- function(keys, known, label) {
  found <- match(keys, known)
  if (!anyNA(found) || all(known %in% keys)) {
    return(found)
  }
  ours <- fold_keys(keys)
  theirs <- fold_keys(known)
  loose <- is.na(found) & ours %in% theirs[!known %in% keys]
  unclear <- loose & ours %in% c(ours[duplicated(ours)], theirs[duplicated(theirs)])
  if (any(unclear)) stop_unclear_codes(label, keys, known, ours[unclear][1])
  if (any(loose)) {
    found[loose] <- match(ours[loose], theirs)
    inform(
      "{.var {label}}: matched {sum(loose)} code{?s} to the survey's by ignoring letter case and
       width, the kind of space and leading zeros, such as {list_some(keys[loose][1])} to
       {list_some(known[found[loose][1]])}."
    )
  }
  found
}

fold_keys <- function(keys) {
  sub("^0+(?=[0-9])", "", fold_letters(keys), perl = TRUE)
}

fold_letters <- function(keys) {
  unusual <- grepl("[^ -~]", keys, perl = TRUE, useBytes = TRUE)
  keys[unusual] <- utf8::utf8_normalize(keys[unusual], map_case = TRUE, map_compat = TRUE)
  keys[!unusual] <- tolower(keys[!unusual])
  gsub("[ \t]+", " ", keys, perl = TRUE)
}

stop_unclear_codes <- function(label, keys, known, folded) {
  stop_input(
    "{.var {label}} has codes that cannot be matched to the survey's in only one way.",
    x = "{list_some(keys[fold_keys(keys) == folded])} against
         {list_some(known[fold_keys(known) == folded])}.",
    i = "Spell the codes alike in both tables."
  )
}

# Within one table such codes stay apart, but are more likely a slip than two places or levels.
warn_if_alike <- function(keys, label, where = "data") {
  folded <- gsub("^[.,;:'\"]+|[.,;:'\"]+$", "", fold_letters(keys), perl = TRUE)
  twice <- anyDuplicated(folded)
  if (twice > 0) {
    warn(
      "codes",
      "{.var {label}} in {.arg {where}} has codes that are nearly alike, and are kept apart:
       {list_some(keys[folded == folded[twice]])}.",
      i = "If they mean the same, spell them alike."
    )
  }
}

# Subareas are told apart within their area, so their codes may repeat across areas.
nested_keys <- function(area, own) {
  paste(area, own, sep = " / ")
}

check_one_row_each <- function(areas, where, remedy) {
  if (length(areas$keys) < length(areas$index)) {
    stop_repeated_areas(areas, unique(areas$index[duplicated(areas$index)]), where, remedy)
  }
}

stop_repeated_areas <- function(areas, twice, where, remedy) {
  stop_input(
    "{.arg {where}} has more than one row for {list_areas(areas$keys[twice])}.",
    x = "In {list_rows(which(areas$index %in% twice))}.",
    i = remedy
  )
}
