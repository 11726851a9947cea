# What a design's clusters mean for each area: its degrees of freedom and its effective sample size.

# For each row: its `cluster`, at the first stage at which chance chose it, and that one's
# `stratum`; and whether it is `certain`, since no stage did.
design_clusters <- function(sample) {
  survey <- sample$survey
  design <- sample$design
  if (is.null(design)) {
    certain <- switch(sample$sampling,
      stratified = (sample$fraction >= 1)[unit_areas(survey)],
      poisson = survey$weight == (sample$multiple %||% 1)
    )
    return(list(cluster = seq_along(survey$y), certain = certain %in% TRUE))
  }
  if (has_replicates(sample)) {
    return(replicate_clusters(replicate_weights(sample) / survey$weight))
  }
  if (is.null(design$phase1)) {
    return(stage_clusters(design, survey$rows))
  }
  phases <- lapply(list(design$phase1$sample, design$phase2), stage_clusters, survey$rows)
  coarser <- which.min(vapply(phases, function(phase) max(phase$cluster), 0))
  replace(phases[[coarser]], "certain", list(phases[[1]]$certain & phases[[2]]$certain))
}

# A cluster's units are those whose weights always move together. A calibration blurs that, but not
# in which replicates they are dropped or halved, or, failing those, in which one they are doubled.
replicate_clusters <- function(factors) {
  code <- function(values) round(drop(values %*% sin(seq_len(ncol(values)))), 7) + 0
  low <- if (any(factors == 0)) factors == 0 else factors < 0.75
  is_dropped <- rowSums(low) > 0
  list(
    cluster = if (mean(is_dropped) > 1 / 3) code(
      low - (factors > 1.4) * !is_dropped
    ) else code(factors),
    certain = rowSums(abs(factors - 1) > 1e-9) == 0, factors = factors
  )
}

# Replicates do not name their strata, which show in the rank of their clusters' factors.
stratum_counts <- function(area, rows, first) {
  if (is.null(rows$factors)) {
    strata <- if (!is.null(rows$stratum)) area[distinct_rows(list(area, rows$stratum))$first]
    return(tabulate(strata %||% seq_len(max(area))))
  }
  vapply(unname(split(first, area[first])), function(own) {
    length(own) + 1 - qr(rows$factors[own, , drop = FALSE], tol = 1e-5)$rank
  }, 0)
}

stage_clusters <- function(design, rows) {
  codes <- function(values) match(values[rows], values[rows])
  cluster <- stratum <- rep(0L, length(rows))
  certain <- rep(TRUE, length(rows))
  stages <- if (isTRUE(getOption("survey.ultimate.cluster"))) 1 else ncol(design$cluster) %||% 0
  for (stage in seq_len(stages)) {
    own <- if (is.null(design$strata)) 0L else codes(design$strata[[stage]])
    stratum <- distinct_rows(list(stratum, (cluster + 0L) * certain, own * certain))$group
    cluster <- distinct_rows(list(cluster, stratum, codes(design$cluster[[stage]]) * certain))$group
    sizes <- design$fpc
    is_whole <- if (is.matrix(sizes$popsize)) {
      sizes$sampsize[rows, stage] >= sizes$popsize[rows, stage] * (1 - 1e-7)
    }
    certain <- certain & (is_whole %||% FALSE)
  }
  if (stages == 0) {
    return(list(cluster = seq_along(rows), certain = FALSE))
  }
  list(cluster = cluster, stratum = stratum, certain = certain)
}

# The clusters' parts in each area: each row's `group`, and each group's `area` and share of its
# `weight`. For each area: their `count`, and that of its `strata`; whether it was taken `whole`;
# `share`, the sum of those shares' squares; and `df`. `rows` are from design_clusters().
area_clusters <- function(survey, rows) {
  area <- unit_areas(survey)
  m <- length(survey$n)
  parts <- if (is_identity(rows$cluster, length(area))) {
    list(group = rows$cluster, first = rows$cluster)
  } else {
    distinct_rows(list(area, rows$cluster))
  }
  clusters <- list(rows = rows["cluster"], group = parts$group, area = pick(area, parts$first))
  clusters$weight <- group_sums(survey$weight, parts$group, length(parts$first)) /
    area_totals(survey, 1)[clusters$area]
  clusters$count <- tabulate(clusters$area, m)
  clusters$share <- group_sums(clusters$weight^2, clusters$area, m)
  c(clusters, list(
    strata = stratum_counts(area, rows, parts$first),
    whole = tabulate(area[rows$certain], m) == survey$n,
    df = ifelse(clusters$count < survey$n, pmax(1 / clusters$share - 1, 0), survey$n - 1)
  ))
}

# Fewer degrees of freedom than this are next to nothing.
enough_df <- 10

# Kish's effective sample sizes.
kish_sizes <- function(survey) {
  area_totals(survey, 1)^2 / area_totals(survey, survey$weight)
}

# The size of a simple random sample that would do as well in each area. Its own clusters count by
# the correlation within them. What else the design does to the `known` areas' variances is pooled.
# `u` are the linearised values, and `unit` the size of each area's figure in those of a mean.
effective_sizes <- function(sample, clusters, u, unit, variance, known) {
  survey <- sample$survey
  size <- kish_sizes(survey)
  if (is.null(sample$design)) {
    return(size)
  }
  sums <- group_sums(u * survey$weight, clusters$group, length(clusters$area))
  count <- length(sums)
  plain <- (group_sums(sums^2, clusters$area, length(size)) - area_totals(survey, u)^2 / count) *
    count / max(count - 1, 1)
  used <- known & plain > 0 & clusters$df > 0
  pooled <- function(values) sum((clusters$df * values)[used])
  if (count == length(u)) {
    effect <- pooled(variance / plain) / pooled(1)
  } else {
    # Unlike a linearised variance, one from replicates does not fall short for few clusters.
    if (has_replicates(sample)) plain <- plain * (1 + 1 / clusters$df)
    values <- u * (area_totals(survey, 1) / unit)[unit_areas(survey)]
    rho <- cluster_correlation(survey, clusters, values)
    # Where few areas have two clusters, the whole survey's correlation, areas included, stands in.
    trust <- min(sum(clusters$df[clusters$count < survey$n]) / enough_df, 1)
    if (trust < 1) {
      whole <- replace(survey, "n", length(u))
      rho <- trust * rho +
        (1 - trust) * cluster_correlation(whole, area_clusters(whole, clusters$rows), survey$y)
    }
    size <- 1 / (rho * clusters$share + (1 - rho) / size)
    effect <- pooled(variance * size / unit^2) / pooled(plain * size / unit^2)
  }
  size / if (isTRUE(effect > 0)) effect else 1
}

# The correlation of two values in one cluster of an area, by moments.
cluster_correlation <- function(survey, clusters, values) {
  .Call(
    ffi_cluster_correlation,
    list(y = values, weight = survey$weight, start = c(0L, cumsum(survey$n))),
    list(of_row = clusters$group - 1L, area = clusters$area - 1L, df = as.double(clusters$df))
  )
}
