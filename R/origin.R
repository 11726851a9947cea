# What a table keeps of where it came from, for benchmark() and limit_translation(). It holds no
# unit's data. For the rows as they were made, an origin has
#   keys     the columns that tell them apart;
#   estimate by which rows that were changed, or come from another table, are told;
#   mass     each domain's summed weights, or NA;
#   columns  the population's columns that are constant within domains, such as regions;
#   direct   the survey's own estimates: see direct_figures();
#   rows     for a multinomial model, how its rows follow from the categories' shares.

new_origin <- function(fit, population, target, columns, mass) {
  list(
    keys = columns[names(columns) %in% key_columns], mass = if (!is.na(columns$N[1])) mass,
    estimate = columns$estimate, columns = population$columns, rows = target$rows,
    direct = if (fit$model != "sample") {
      direct_figures(fit, target, population$layout$unit_domain, length(mass))
    }
  )
}

# The columns of codes that have one value in each domain, given each row's `domain`.
domain_columns <- function(data, domain, domains) {
  columns <- Filter(function(values) is.atomic(values) && is.null(dim(values)), unclass(data))
  if (length(domain) == domains) {
    return(take_rows(columns, positions(domain, domains)))
  }
  some <- replace(rep(NA_integer_, domains), domain, seq_along(domain))
  is_constant <- function(values) {
    !is.complex(values) && !is.raw(values) && .Call(ffi_is_constant, values, domain, some)
  }
  take_rows(Filter(is_constant, columns), some)
}

# The survey's weighted `mean` of each of the core's indicators in each domain, as a matrix of
# indicators by domains, with the `spread` of its error, and each domain's `weight`. `domain` is
# that of each of the survey's rows. An area-level model has its direct estimates and their
# `spread` on the model's scale, and no weights.
direct_figures <- function(fit, target, domain, domains, y = NULL, line = target[["line"]],
                           weight = fit$survey$weight) {
  survey <- fit$survey
  indicators <- target$indicators
  if (is.null(domain)) {
    return(NULL)
  }
  if (!model_traits(fit)$units) {
    if (!is.null(target$by)) {
      return(NULL)
    }
    row <- positions(domain, domains)
    each <- function(values) {
      matrix(pick(values, row), length(indicators$label), domains, byrow = TRUE)
    }
    return(
      list(
        mean = each(y %||% survey$y), spread = each(sqrt(survey$known_var)),
        transform = fit$transform
      )
    )
  }
  rows <- which(!is.na(domain))
  domain <- pick(domain, rows)
  count <- unit_counts(survey, rows)
  own <- if (is.null(weight)) 1 else pick(weight, rows)
  y <- y %||% survey$shares %||% survey$y
  y <- if (is.matrix(y)) matrix_rows(y, rows) else pick(y, rows)
  sums <- group_sums(cbind(count, count * own, count * own^2), domain, domains)
  mean <- spread <- matrix(NA_real_, length(indicators$label), domains)
  for (k in which(indicators$additive & length(rows) > 0)) {
    h <- additive_values(indicators, k, y, line)
    mean[k, ] <- group_sums(count * own * h, domain, domains) / sums[, 2]
    # Rows of counts have the variance of their own units too.
    squares <- (h - mean[k, domain])^2 + if (is.null(survey$count)) 0 else h * (1 - h)
    within <- group_sums(count * own * squares, domain, domains) / sums[, 2]
    left <- 1 - sums[, 3] / sums[, 2]^2
    pooled <- sum(sums[, 1] * within, na.rm = TRUE) / sum(sums[, 1] * left, na.rm = TRUE)
    spread[k, ] <- sqrt(pooled * (1 - left))
  }
  list(mean = mean, spread = spread, weight = sums[, 2], weighted = !is.null(weight))
}

# The same in each replicate of a bootstrap, from that world's sample.
replicate_figures <- function(boot, weight) {
  fit <- boot$fit
  target <- boot$target
  # A bootstrap does not keep users' functions.
  target$indicators$additive[target$indicators$kind == "user_additive"] <- FALSE
  worlds <- c(list(seed = boot$seed, params = fit$params), bootstrap_noise(fit, boot$type))
  figures <- function(y, line) {
    direct_figures(fit, target, boot$unit_domain, length(boot$mass), y, line, weight)
  }
  blocks <- split(seq_along(boot$replicates), (seq_along(boot$replicates) - 1) %/% 20)
  replicates <- lapply(unname(blocks), function(block) {
    draws <- .Call(
      ffi_draw_survey, core_spec(fit), c(worlds, list(number = boot$replicates[block]))
    )
    lapply(seq_along(block), function(k) {
      figures(
        drop(matrix(draws[, k], nobs(fit))), boot$poverty_lines[block[k]] %||% target[["line"]]
      )
    })
  })
  c(list(figures(NULL, target[["line"]])), unlist(replicates, recursive = FALSE))
}
