# Generalised fits in which some coefficient has no finite estimate.

# The search stops where the rows in question are within rounding of their limit. If those are just
# the rows of levels without events, the predictions are the limiting ones, and serve.
check_separation <- function(fit) {
  if (has_flag(fit$flags, flag_unfinished)) stop_separated(fit)
  levels <- empty_levels(fit)
  at_limit <- limit_rows(fit)
  if (length(levels$names) == 0 || any(at_limit & !levels$rows)) stop_separated(fit)
  warn(
    "separation",
    "{.var {fit$survey$response$label}} lacks an outcome altogether where
     {list_some(levels$names, quote = FALSE)}.",
    x = "That outcome is predicted never to occur there, and the errors take that as certain. The
         coefficients concerned have no finite estimate.",
    i = "If such units are many in the population, merge the level with another."
  )
}

# Whether each row is fitted a chance of next to nothing for some outcome.
limit_rows <- function(fit) {
  fitted <- as.matrix(stats::fitted(fit, level = 0))[rank(fit$survey$rows), , drop = FALSE]
  if (is_share_family(fit$family$family)) fitted <- cbind(fitted, 1 - fitted)
  rowSums(fitted < 1e-7 * exp(pmin(fit$survey$offset %||% 0, 0))) > 0
}

# The `names` of the levels, or cells of an interaction, that lack an outcome, and their `rows`. A
# number with two values counts as a factor.
empty_levels <- function(fit) {
  survey <- fit$survey
  terms <- survey$design$terms
  frame <- evaluate_terms(terms, survey$covariates, nobs(fit), "data")
  outcomes <- survey$shares %||% cbind(
    survey$y, if (is_share_family(fit$family$family)) 1 - survey$y
  )
  is_discrete <- vapply(frame, function(v) {
    is.null(dim(v)) && (!is.numeric(v) || length(unique(v)) == 2)
  }, NA)
  found <- list(names = character(), rows = logical(nobs(fit)))
  for (label in attr(terms, "term.labels")) {
    own <- frame[attr(terms, "factors")[, label] > 0 & is_discrete]
    if (length(own) == 0) next
    cell <- distinct_rows(lapply(own, unclass))
    sums <- function(values) group_sums(values + 0, cell$group, length(cell$first))
    empty <- rowSums(sums(outcomes) == 0) > 0
    first <- cell$first[empty & sums(!found$rows) > 0]
    parts <- Map(function(name, v) sprintf("%s is \"%s\"", name, v[first]), names(own), own)
    found$names <- c(found$names, do.call(paste, c(unname(parts), sep = " with ")))
    found$rows <- found$rows | empty[cell$group]
  }
  found
}

# A root of a covariance in the basis of q, without the directions that lead to infinity. No
# prediction moves along those.
finite_root <- function(covariance) {
  parts <- eigen(covariance, symmetric = TRUE)
  kept <- parts$values > 0 & parts$values < 1e4 / mean(1 / abs(parts$values))
  t(t(parts$vectors[, kept, drop = FALSE]) * sqrt(parts$values[kept]))
}

# A coefficient on its way to infinity is large, and has a standard error to match.
stop_separated <- function(fit) {
  spread <- apply(fit$survey$x, 2, stats::sd)
  error <- sqrt(rowSums((fit$survey$basis %*% fit$q_covariance) * fit$survey$basis)) * spread
  size <- abs(coef(fit)) * spread * (error > max(error) / 100)
  stop_separation(names(size)[size >= max(size) / 5], fit$survey$response$label)
}

stop_separation <- function(columns, response) {
  stop_fit(
    "Complete separation: in some rows, {.var {columns}} determine{?s/} {.var {response}} exactly.",
    x = "The coefficients have no finite estimate.",
    i = "Merge levels in which every response is the same, or remove those covariates."
  )
}
