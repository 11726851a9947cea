# What an area-level model estimates: whatever its direct estimates did.

# The estimand of the table that `data` is, for its one indicator, if the response is still that
# table's `estimate`. Otherwise NULL. `details` are NULL if the table has become a plain data frame.
source_estimand <- function(data, details, response) {
  label <- unique(as.character(data[["indicator"]]))
  label <- label[!is.na(label)]
  if (!identical(response$expression, quote(estimate)) || length(label) != 1) {
    return(NULL)
  }
  facts <- indicator_facts(details, label)
  if (label %in% details$estimand$label) {
    shared <- details$estimand[!names(details$estimand) %in% label_fields]
    return(if (!any(is_rescaled(data, details))) c(facts, shared))
  }
  within <- all(data$estimate >= facts$lower & data$estimate <= facts$upper, na.rm = TRUE)
  if (has_direct_columns(data) && within) replace(
    facts, "additive", facts$additive | is.na(facts$kind)
  )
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

check_can_add_up <- function(fit, newdata, target) {
  if (isTRUE(fit[["source"]]$total) && !is.null(target$by) &&
      !(inherits(newdata, "sae_area_means") && all(newdata$size == 1))) {
    stop_input(
      "The model's response is a total, so each area counts once in a group of {.arg by}.",
      i = "Give {.code area_means(data, size = ~1)} as {.arg newdata}."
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
    c("response", "line", "counted", "weights", "survey"), names(source)
  )],
    list(as_given = if (source$total && is.null(target$by)) TRUE))
}
