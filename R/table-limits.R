# The limits of a proportion from a survey.

# Symmetric on the logit scale, with `df` degrees of freedom. An estimate of 0 or 1 gets the exact
# binomial limit for its effective `size` (Korn and Graubard 1998).
proportion_limits <- function(estimate, mse, level, df, size) {
  tail <- (1 + level) / 2
  p <- pmin(pmax(estimate, 0), 1)
  is_edge <- p < 1e-12 | p > 1 - 1e-12
  reach <- stats::qt(tail, pmax(df, 1)) * sqrt(mse) / (p * (1 - p))
  exact <- (1 - (1 - tail)^(1 / size)) + 0 * mse
  list(
    lower = ifelse(is_edge, pmax(p - exact, 0), stats::plogis(stats::qlogis(p) - reach)),
    upper = ifelse(is_edge, pmin(p + exact, 1), stats::plogis(stats::qlogis(p) + reach))
  )
}

# Normal limits, but for the rows whose `facts` make them a proportion, or that of a known size.
design_limits <- function(table, mse, level, facts, df, size) {
  limits <- normal_interval(list(table = table), mse, level)
  scale <- if (any(facts$total)) ifelse(facts$total, row_masses(table)$now, 1) else 1
  proportions <- facts$proportion & !is.na(scale)
  if (!any(proportions)) {
    return(limits)
  }
  own <- proportion_limits(table$estimate / scale, mse / scale^2, level, df, size)
  limits <- Map(function(own, normal) ifelse(proportions, own * scale, normal), own, limits)
  c(limits, name = if (all(proportions)) "logit" else "normal and logit")
}

normal_interval <- function(job, mse, level) {
  half_width <- stats::qnorm((1 + level) / 2) * sqrt(mse)
  list(lower = job$table$estimate - half_width, upper = job$table$estimate + half_width)
}
