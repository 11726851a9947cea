# What a table keeps of where it came from, for benchmark() and limit_translation(). It holds no
# unit's data. For the rows as they were made, an origin has
#   keys      the columns that tell them apart;
#   estimate  by which rows that were changed, or come from another table, are told;
#   mass      each domain's summed weights, or NA, and any mean `exposure`;
#   columns   the population's columns that are constant within domains, such as regions;
#   direct    the survey's own estimates, and what check_counted() needs of their `counting`;
#   rows      for a multinomial model, how its rows follow from the categories' shares.

new_origin <- function(fit, population, target, columns, walked) {
  list(
    keys = columns[names(columns) %in% key_columns], mass = if (!is.na(columns$N[1])) walked$mass,
    exposure = walked$exposure, estimate = columns$estimate, columns = population$columns,
    rows = target$rows,
    counting = Filter(Negate(is.null), c(
      target$counting[c("label", "lacking", "assumed")], list(absent = target$absent)
    )),
    direct = if (fit$model != "sample") {
      direct_figures(fit, target, population$layout$unit_domain, length(walked$mass))
    }
  )
}
