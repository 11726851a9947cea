# From the walks over the inner populations of population-periods.R to the rows that are shown.

joined_walks <- function(population, walks) {
  shown <- population$shown
  earlier <- population$earlier
  by_domain <- function(name) {
    unlist(lapply(walks, function(own) if (!is.null(own[[name]])) own[[name]] + 0 * own$mass))
  }
  size <- by_domain("size")
  mass <- by_domain("mass")
  rows <- function(values, domains) {
    each <- nrow(values) / length(mass)
    values[rep((domains - 1) * each, each = each) + seq_len(each), , drop = FALSE]
  }
  sets <- walks[[1]]$sets
  sets[] <- lapply(seq_along(sets), function(set) {
    lapply(stats::setNames(nm = names(sets[[set]])), function(what) {
      values <- stack_rows(lapply(walks, function(own) own$sets[[set]][[what]]))
      if (is.null(values) || !is.null(earlier) && !what %in% c("predicted", "truth")) {
        return(NULL)
      }
      rows(values, shown) - if (is.null(earlier)) 0 else rows(values, earlier)
    })
  })
  list(
    size = size[shown], mass = mass[shown], exposure = by_domain("exposure")[shown], sets = sets,
    before = if (!is.null(earlier)) list(size = size[earlier], mass = mass[earlier])
  )
}
