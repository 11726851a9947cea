# What a checkpoint knows of a call. These are stored, so they rest on what users gave, and not on
# the package's inner forms.

# Of a list of columns, whatever the order of the rows.
checksum <- function(columns) {
  columns <- Filter(
    function(values) is.atomic(values) && !is.complex(values) && !is.raw(values), unclass(columns)
  )
  columns <- columns[order(as.character(names(columns)), method = "radix")]
  .Call(ffi_checksum, unname(lapply(columns, function(values) {
    if (is.factor(values)) as.character(values) else values
  })))
}

model_print <- function(fit) {
  used <- unique(
    unlist(
      lapply(
        Filter(is.language, c(fit$arguments, unlist(Filter(is.list, fit$arguments)))), all.vars
      )
    )
  )
  named <- unlist(Filter(is_string, fit$arguments))
  list(
    model = fit$model, method = fit$method, transform = fit$transform$name,
    terms = names(coef(fit)), estimates = as.vector(public_params(fit)),
    data = checksum(fit$data[names(fit$data) %in% c(used, named, names(fit$survey$covariates))])
  )
}

# A user's indicator is known by what it makes of the survey.
target_print <- function(fit, target) {
  indicators <- target$indicators
  y <- as.double(fit$survey$y)
  answers <- Map(function(fn, additive) {
    if (!is.null(fn)) {
      answer <- function() if (additive) fn(y) else fn(y, 1 + seq_along(y) %% 3)
      tryCatch(as.double(suppressWarnings(answer())), error = function(error) NULL)
    }
  }, indicators$fn, indicators$additive)
  list(
    indicators = indicators[c("label", "kind", "total", "probability")], answers = answers,
    rows = target$rows$label, line = target[["line"]], from_survey = target$from_survey,
    predictor = target$type, L = as.double(target$L), by_group = target$by_group,
    times = as.double(target$periods$number), change = target$periods$change,
    by = if (inherits(target$by, "formula")) deparse1(target$by[[length(target$by)]]) else target$by
  )
}

# A stream is known by its areas, the count of their rows if it has that, and its first part.
population_print <- function(newdata, target) {
  if (is.null(newdata)) {
    return(NULL)
  }
  stream <- newdata$stream
  plan <- newdata$plan
  by <- new_code_column(target$by, newdata$data, "newdata", "by")
  census <- newdata
  if (!is.null(stream)) {
    first <- read_parts(stream, 1L, plan$columns, plan$keys[[1]])[plan$columns]
    census <- among_parts(stream, 1L, with_amounts(newdata, first, "newdata"))
  }
  list(
    kind = class(newdata)[1], sample = newdata$sample, id = newdata$id$label, table = stream$from,
    keep = stream$keep, chunk_rows = as.double(newdata$chunk_rows),
    areas = checksum(stream$parts[c("areas", "of_area", "rows")]),
    rows = checksum(c(census$data, list(.size = census$size, .weight = census$weight))),
    constants = lapply(c(newdata[c("sizes", "weights")], list(by)), function(column) {
      c(
        column$label,
        deparse(
          Filter(is.atomic, as.list(column$env %||% emptyenv(), sorted = TRUE)),
          control = "digits17"
        )
      )
    })
  )
}
