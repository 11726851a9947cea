# Whether a population's sizes suit the direct estimates of an area-level model.

check_can_add_up <- function(fit, newdata, target) {
  if (isTRUE(fit[["source"]]$total) && !is.null(target$by) &&
      !(inherits(newdata, "sae_area_means") && all(newdata$size == 1))) {
    stop_input(
      "The model's response is a total, so each area counts once in a group of {.arg by}.",
      i = "Give {.code area_means(data, size = ~1)} as {.arg newdata}."
    )
  }
  source <- fit[["source"]]
  adds_up <- !is.null(target$by) || any(target$indicators$total)
  if (isFALSE(source$additive) && adds_up) warn_if_averaged(source$label)
  if (!is.null(source$counted) && !source$total && has_sizes_in_rows(fit, newdata)) {
    problem <- c(
      "The direct estimates count {.code {source$counted}}, but the sizes in {.arg newdata} are
       their {.var N}, which counts rows.",
      i = "Give {.code area_means(data, size = ~N_weighted)}, or the census with its
           {.arg weights}."
    )
    if (adds_up) stop_input(problem) else warn("counted", problem)
  }
}

# Whether the sizes of a population in memory are nearer to the data's `N` than to its `N_weighted`.
has_sizes_in_rows <- function(fit, newdata) {
  sizes <- unclass(fit$data)[c("N", "N_weighted")]
  if (is.null(newdata) || !is.null(newdata$stream) || !is.null(newdata[["weights"]]) ||
      !all(vapply(sizes, is.numeric, NA)) || !is.null(fit$survey$clock)) {
    return(FALSE)
  }
  areas <- read_population_areas(fit, newdata$data)
  given <- group_sums(
    newdata[["size"]] %||% rep(1, nrow(newdata$data)), areas$index, length(areas$keys)
  )
  given <- given[match(fit$survey$keys, areas$keys)]
  is_near <- function(own) isTRUE(all(abs(given / own[fit$survey$rows] - 1) < 0.01, na.rm = TRUE))
  !all(is.na(given)) && is_near(sizes[[1]]) && !is_near(sizes[[2]])
}
