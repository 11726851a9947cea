# The input gate for families.

family_links <- list(
  binomial = c("logit", "probit", "cloglog", "log"), poisson = "log",
  Gamma = c("inverse", "log", "identity"), gaussian = "identity", negative_binomial = "log",
  beta_binomial = "logit", beta = "logit"
)

# Those that R has no function for.
own_families <- c("negative_binomial", "beta_binomial", "beta")

is_share_family <- function(name) {
  isTRUE(name %in% c("binomial", "beta_binomial", "beta"))
}

family_range <- function(name) {
  c(0, if (is_share_family(name)) 1 else Inf)
}

# Only the two names are kept, since a family object carries environments.
check_family <- function(family) {
  if (is_string(family) && family %in% own_families) {
    return(list(family = family, link = family_links[[family]]))
  }
  if (is_string(family) && family %in% names(family_links)) {
    family <- getExportedValue("stats", family)
  }
  if (is.function(family)) family <- tryCatch(family(), error = function(error) family)
  if (!inherits(family, "family") || !family$family %in% names(family_links)) {
    stop_input(
      "{.arg family} must be {.fn binomial}, {.fn poisson}, {.fn Gamma} or {.fn gaussian}, or one of
       {list_some(own_families)}."
    )
  }
  if (!family$link %in% family_links[[family$family]]) {
    stop_input(
      "The {family$link} link is not available.",
      i = "The {family$family} family has {list_some(family_links[[family$family]])}."
    )
  }
  list(family = family$family, link = family$link)
}
