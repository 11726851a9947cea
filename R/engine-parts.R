# One walk for the parts of a target (target-parts.R) that share a population
# (population-levels.R). A bundle's additive indicators take one pass over each chunk for all
# groupings, and its others one for each.

# What walk_population() would give for each of the `jobs`, from the `shared` population and each
# grouping's `maps`.
walk_parts <- function(jobs, shared, maps, sets, control) {
  targets <- lapply(jobs, `[[`, "target")
  layouts <- lapply(jobs, function(job) {
    check_has_sizes(job$population, job$target)
    walked_layout(job$population$layout, maps[[job$target$grouping]])
  })
  wanted <- do.call(rbind, lapply(seq_along(jobs), function(part) {
    additive <- sort(unique(targets[[part]]$indicators$additive), decreasing = TRUE)
    grouping <- ifelse(additive, 0, targets[[part]]$grouping)
    data.frame(part, additive, pass = paste(targets[[part]]$bundle, grouping))
  }))
  distinct <- wanted[!duplicated(wanted$pass), ]
  passes <- Map(function(part, additive) {
    target <- with_joins(targets[[part]], layouts)
    target$indicators <- take_rows(target$indicators, target$indicators$additive == additive)
    target$regroups <- if (!additive) layouts[[part]]
    target
  }, distinct$part, distinct$additive)
  chunks <- run_walk(jobs[[1]]$fit, shared, list(passes = passes), sets, jobs[[1]]$seed, control)
  lapply(seq_along(jobs), function(part) {
    own <- match(wanted$pass[wanted$part == part], distinct$pass)
    join_chunks(shared, layouts[[part]], targets[[part]], lapply(chunks, function(chunk) {
      replace(chunk, "sets", list(do.call(Map, c(list(c), chunk$sets[own]))))
    }))
  })
}
