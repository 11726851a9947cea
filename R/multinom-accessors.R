# The accessors whose answers have a column for each category.

#' @export
ranef.sae_multinom <- function(object, ...) {
  check_dots(...)
  shown <- display_order(object$survey)
  beliefs <- area_beliefs(object, object$params, object$beliefs)
  effects <- as.data.frame(
    beliefs$mode[shown, , drop = FALSE], row.names = object$survey$keys[shown]
  )
  structure(
    effects, names = logit_names(object), variance = aperm(batch_rows(beliefs$t, shown), c(2, 3, 1))
  )
}

#' @export
getVarCov.sae_multinom <- function(obj, ...) {
  structure(effect_covariance(obj), dimnames = rep(list(logit_names(obj)), 2))
}

# From the core's order of rows and categories to the user's.
in_users_order <- function(fit, values) {
  rows <- in_data_order(fit, seq_len(nobs(fit)))
  values <- values[rows, match(fit$categories, colnames(fit$survey$shares)), drop = FALSE]
  structure(values, dimnames = list(names(rows), fit$categories))
}

#' @export
fitted.sae_multinom <- function(object, level = 1, ...) {
  check_dots(...)
  effects <- area_beliefs(
    object, object$params, object$beliefs
  )$mode[unit_areas(object$survey), , drop = FALSE]
  in_users_order(
    object,
    category_chances(object, object$survey$x, object$params, check_effect_level(level) * effects)
  )
}

#' @export
residuals.sae_multinom <- function(object, level = 1, type = "response", ...) {
  chances <- fitted(object, level, ...)
  raw <- in_users_order(object, object$survey$shares) - chances
  if (check_choice(type, c("response", "pearson")) == "response") {
    return(raw)
  }
  raw * sqrt(in_data_order(object, unit_counts(object$survey, seq_len(nobs(object)))) / chances)
}

# One simulated response: a matrix of counts, or a factor.
as_categories <- function(fit, draws) {
  shares <- in_users_order(fit, matrix(draws, nobs(fit)))
  if (is.null(fit$survey$count)) {
    return(factor(fit$categories[max.col(shares, "first")], fit$categories))
  }
  round(shares * in_data_order(fit, fit$survey$count))
}

#' @export
summary.sae_multinom <- function(object, ...) {
  summary <- NextMethod()
  design <- object$survey$design
  category <- rep(logit_names(object), diff(object$survey$block))
  term <- unlist(
    lapply(
      design$parts,
      function(part) c("(Intercept)", attr(part$terms, "term.labels"))[part$assign + 1]
    )
  )
  tested <- unique(data.frame(term, category)[term != "(Intercept)", ])
  shared <- unique(tested$term[duplicated(tested$term)])
  tested <- rbind(tested, data.frame(term = shared, category = rep("(all)", length(shared))))
  tested <- tested[order(match(tested$term, term)), ]
  chosen <- Map(
    function(one, own) term == one & (category == own | own == "(all)"), tested$term,
    tested$category
  )
  statistic <- wald_statistics(object, chosen)
  df <- vapply(chosen, sum, 0L)
  summary$tests <- data.frame(
    tested, df, statistic, p_value = stats::pchisq(statistic, df, lower.tail = FALSE),
    row.names = NULL
  )
  summary$correlation <- suppressWarnings(stats::cov2cor(getVarCov(object)))
  summary
}
