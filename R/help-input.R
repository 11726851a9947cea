#' Data that saekit takes
#'
#' Every model and verb reads its tables through one gate. Ordinary data give the same result as
#' clean data. What is changed is told, and what is unclear is refused with its column and rows.
#'
#' @section The same result:
#' * Data frames, tibbles, data.tables, grouped frames and sf objects, in any order of rows or
#'   levels. Empty rows at the end are ignored.
#' * Numbers as integer, double, integer64 or one-column matrix. SPSS's user-defined missing values
#'   are missing.
#' * Area codes and levels of any type, which may differ between the tables. They are compared as
#'   text in composed UTF-8 without outer spaces, and numbers are written in full. A blank is
#'   missing. Results have the population's codes.
#'
#' @section With a message or a warning:
#' * Codes and levels that differ only in letter case or leading zeros are matched, if that is
#'   one-to-one.
#' * Labelled columns meet the other table by their codes or by their labels, whichever it has. A
#'   covariate with a label for every value is a factor, unless it is 0 or 1.
#' * A covariate of up to 20 whole numbers as text, or of codes with leading zeros, is a factor.
#' * Survey rows with a missing value are dropped, and so are columns that others determine.
#' * Codes or levels of one table that differ only in case or outer punctuation stay apart.
#' * Sampled areas that the population lacks stay in the fit.
#' * A term that leaves the survey's range in the population, by more than twice its width, warns.
#'
#' @section Refused:
#' * Other numbers that were read as text, such as `"1.234,5"`, `"12 %"` or numbers among `"n/a"`.
#' * In the population: missing covariates or codes, a level that the survey never had, no area in
#'   common with the survey, or fewer units than it.
#' * Variances, weights and sizes that are negative, infinite or missing.
#' * A term such as `I(x - mean(x))`, which would mean something else in the population.
#'
#' A number with a thousands separator, such as `1.234`, can be misread before saekit sees it. Only
#' the warning about the range then guards against it.
#' @name saekit-input
NULL
