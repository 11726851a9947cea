#' Crossed, nested, spatial and temporal effects
#'
#' [sae_glmm()], [sae_lmm()] and [sae_fh()] take random effects beyond one for each area. All verbs
#' work as they do for the plain models.
#'
#' @section Terms in the formula:
#' | term | effects | in [varcomp()] |
#' | --- | --- | --- |
#' | `(1 \| g)` | an intercept for each group | `g` |
#' | `(x \| g)` | with a correlated slope | also `g:x`, `rho:g:(Intercept):x` |
#' | `(0 + x \| g)`, `(x \|\| g)` | a slope alone; uncorrelated columns | |
#' | `(1 \| a:b)`, `(1 \| a/b)` | for each combination; for `a` too | `a:b` |
#' | `ar1(year)`, `rw1(year)` | one series that all areas share | `year`, `rho_year` |
#' | `ar1(year \| g)`, `rw1(year \| g)` | a series for each group | `g_year`, `rho_g_year` |
#'
#' The areas have their intercept without a term. A term that gives them one, such as
#' `(x | district)`, takes its place, and their variances are always named `area`. Groups are told
#' apart by their codes alone, so clusters that are numbered within areas need
#' `(1 | district:cluster)`.
#'
#' @section Space:
#' With `neighbours`, the areas' intercepts are correlated. Their slopes stay independent of them.
#' * `"bym2"` (Riebler and others 2016) is the sum of an independent effect and an intrinsic
#'   autoregression, in which all links count alike and go both ways. `area` is their whole
#'   variance, and `phi` the spatial share of it. Each connected group of areas sums to zero and is
#'   scaled by itself, and an island is independent.
#' * `"sar"` is described in [sae_fh()]. `area` is the variance of its innovations.
#'
#' @section Time:
#' With `time`, each area has a series of its own beside its lasting effect. `area_time` is the
#' variance of a step over the shortest gap, and under `"ar1"` `rho_time` is the correlation over
#' it. A random walk, `"rw1"`, starts from zero one such gap before the first time. Add `rw1(year)`
#' or a covariate for a trend that all areas share.
#'
#' Estimates are for each area and time, or for the `times` or the `change` that you ask for. A
#' census without the column of `time` stands for every time. To forecast, give the data rows at
#' that time whose response is `NA`.
#'
#' @section The population:
#' Its rows get the effects of their own groups, and a group without sample has an effect of its
#' own. For poststratification, give the cells and their counts: `census(cells, size = ~count)`.
#'
#' A grouping that the population lacks, such as the survey's clusters, is integrated over, with a
#' message. Each unit then counts as being in a group of its own. So the errors are too small for an
#' area that has few such groups, and if the census has the column, keep it. A grouping that holds
#' whole areas, even at one time, must be there.
#'
#' Without `newdata`, covariates must be constant within each area, at each time. The estimates are
#' then the expectations for the areas of the data, those whose response is `NA` included.
#'
#' `"ebp"` integrates over a normal approximation of the effects' joint posterior, around its mean.
#' For a normal response that is exact. `"synthetic"` ignores what the sample says of every effect.
#' The errors of models of units are by parametric bootstrap.
#'
#' @section Survey weights:
#' In [sae_glmm()] and [sae_lmm()], each row's log-likelihood is multiplied by its weight, after the
#' weights are scaled to add up to each area's sample size, at each time (Pfeffermann and others
#' 1998). That corrects for selection within areas, but not for the selection of areas. `vcov()` and
#' the bootstrap allow for the weights' being unequal, and take them as fixed. Very unequal weights
#' in small groups make the variances too large. `logLik()` is then no likelihood: test terms by
#' `anova(fit)`, and not by `drop1()` or `step()`. Of a survey design only the weights are used, so
#' give its clusters a term, as in `(1 | cluster)`.
#'
#' @section What the data cannot identify:
#' A term is refused by name if it has one group, repeats another, is already among the covariates,
#' or has a group for each row where the family has its own error. A variance of zero, a singular
#' covariance and a likelihood that is flat in some parameters each warn, and name them.
#'
#' Laplace's approximation understates the variance of groups that have only a few binary rows.
#' @references
#' Riebler, A., Sorbye, S. H., Simpson, D. and Rue, H. (2016). An intuitive Bayesian spatial model
#' for disease mapping that accounts for scaling. *Statistical Methods in Medical Research* 25,
#' 1145-1165.
#' @name saekit-effects
NULL
