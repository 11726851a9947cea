# What an area-level model estimates: whatever its direct estimates did.

# The estimand of the table that `data` is, for its one indicator, if the response of the `input` is
# still that table's estimate. Otherwise NULL. A plain data frame has no `details`.
source_estimand <- function(data, details, input) {
  label <- unique(as.character(data[["indicator"]] %||% details$estimand$label))
  label <- label[!is.na(label)]
  if (length(label) != 1) {
    return(NULL)
  }
  facts <- with_poor_known(indicator_facts(details, label), details, max(input$y, 0, na.rm = TRUE))
  if (!label %in% details$estimand$label) {
    is_direct <- has_direct_columns(data) && identical(
      input$response$expression, quote(estimate)
    ) &&
      all(input$y >= facts$lower & (facts$total | input$y <= facts$upper), na.rm = TRUE)
    return(if (is_direct) replace(facts, "additive", facts$additive | is.na(facts$kind)))
  }
  ratio <- response_ratios(input, label, details)
  if (length(ratio) > 0 && mean(abs(ratio - 1) < 0.05) > 0.5) {
    c(facts, details$estimand[!names(details$estimand) %in% label_fields])
  } else if (facts$total && length(ratio) > 1 && all(abs(ratio / ratio[1] - 1) < 0.01)) {
    named_estimand("total") # totals in another unit still add up
  }
}

# The response over the table's estimate as it was made, where both are known.
response_ratios <- function(input, label, details) {
  origin <- details$origin
  if (is.null(origin)) { # a fit's own data
    return(if (identical(input$response$label, details$response)) 1)
  }
  own <- origin$keys$indicator == label
  made <- origin$estimate[own]
  keys <- code_keys(origin$keys$area[own], "area", "data")
  row <- ifelse(
    input$y %in% made, match(input$y, made), match(input$areas$keys, keys)[input$areas$index]
  )
  ratio <- input$y / made[row]
  ratio[is.finite(ratio)]
}

has_direct_columns <- function(data) {
  all(c("n", "n_eff", "N_hat") %in% names(data))
}

# parse_indicators(), where an area-level model also takes the name of its response.
own_indicators <- function(fit, indicators, by) {
  source <- fit[["source"]]
  if (is.character(indicators) && !is.null(source) && !source$total) {
    indicators[indicators == source$label] <- "mean"
  }
  indicators <- parse_indicators(indicators)
  if (isTRUE(source$total)) {
    if (length(indicators$label) > 1) stop_input("A model of totals gives only the {.val total}.")
    indicators$total <- !is.null(by)
  }
  indicators
}

warn_if_averaged <- function(labels) {
  if (length(labels) > 0) {
    warn(
      "estimand", "The areas' {.val {labels}} does not add up or average to that of a larger area."
    )
  }
}

area_level_estimand <- function(fit, target) {
  source <- fit[["source"]]
  estimand <- describe_indicators(target, response_range(fit$transform))
  estimand$unsized <- if (is.null(fit$survey$sample_size)) TRUE
  # The average of several areas' Gini coefficients is none.
  if (is.null(source) || !source$additive && !is.null(target$by)) {
    estimand$kind[] <- NA
    return(c(estimand, list(counted = target$counting$label)))
  }
  suffix <- if (estimand$change[1]) "_change" else ""
  is_own <- !estimand$total | source$total
  plain <- is_own & estimand$label %in% paste0(c("mean", "total"), suffix)
  estimand$alias <- estimand$label
  estimand$label[plain] <- paste0(source$label, suffix)
  estimand$kind[] <- source$kind
  estimand$probability[] <- source$probability
  estimand$additive[is_own] <- source$additive
  estimand$total <- estimand$total | source$total
  estimand$lower <- pmax(
    estimand$lower, if (!source$total || source$lower >= 0) source$lower else -Inf
  )
  if (!source$total) estimand$upper <- pmin(estimand$upper, source$upper)
  c(estimand, source[intersect(
    c("response", "line", "line_column", "counted", "weights", "survey"), names(source)
  )],
    list(as_given = if (source$total && is.null(target$by)) TRUE))
}
