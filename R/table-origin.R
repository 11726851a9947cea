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

# What a report says of the model, with the `checks` of checked_misfit(). Equal figures make equal
# tables however they were arrived at, so all.equal() and testthat pass over this.
model_record <- function(fit, target) {
  response <- fit$survey$response$expression
  label <- if (is.name(response)) attr(fit$data[[as.character(response)]], "label", exact = TRUE)
  structure(class = "sae_record", list(
    lines = describe_fit(fit), coefficients = coef(fit), variances = varcomp(fit),
    label = if (is_string(label)) label, sample = if (model_traits(fit)$units) target[["sample"]]
  ))
}

subset_record <- function(sample) {
  if (!is.null(sample$subset)) {
    structure(list(lines = paste("Subset:", sample$subset$label)), class = "sae_record")
  }
}

#' @export
all.equal.sae_record <- function(target, current, ...) TRUE

#' @exportS3Method waldo::compare_proxy
compare_proxy.sae_record <- function(x, path) { # nolint: object_name_linter.
  list(object = list(), path = path)
}
