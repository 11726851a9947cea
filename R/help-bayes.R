#' Hierarchical Bayes
#'
#' With `method = "HB"`, [sae_fh()], [sae_ner()], [sae_lmm()] and [sae_glmm()] integrate over their
#' variances, where the other methods plug one estimate in. Use it with few areas or small samples,
#' and whenever a variance is estimated at zero: `vignette("errors")` has the evidence. There is no
#' chain to tune, and the fit is the same every time.
#'
#' @section What the verbs give:
#' * [predict()] gives posterior means, and [mse()] posterior variances with equal-tailed credible
#'   limits. Both are exact for the mean and the total of an untransformed normal response, under
#'   [sae_fh()] or one intercept for each area. Otherwise the means average `4 * L` draws, and the
#'   errors rest on `B` others, by default 1,000.
#' * [bootstrap()] holds independent posterior draws as its true values. So [benchmark()], levels,
#'   [sae_report()] and [exceedance()] work as for other fits. `posterior::as_draws_df()` takes it.
#' * `coef()`, `vcov()`, [ranef()] and [varcomp()] are posterior means and covariances. A family's
#'   shape has no mean, and shows as one over the mean of its inverse.
#' * `summary()` shows the variances' posterior, their priors and how much those matter.
#' * [leave_one_out()] compares fits. `logLik()` and `AIC()` are `NA`. `anova()` of several fits and
#'   `drop1()` fit again by likelihood, and [diagnose()] takes the parameters as known.
#'
#' @section Priors:
#' The coefficients' prior is flat, and a residual variance's is flat on the log scale. The default
#' for each standard deviation is exponential (Simpson and others 2017), and free of the response's
#' unit:
#'
#' | model | the prior is for | its mean |
#' | --- | --- | --- |
#' | [sae_fh()] | the SD | the SD of the least-squares residuals, or a typical sampling SD if larger |
#' | a normal response of units | the SD over the residual SD | 1 |
#' | other families | the SD on the scale of the link | 1 |
#' | their `shape`, `size` or `precision` | one over its root | 1 |
#'
#' Correlations and BYM2's `phi` are uniform. Slopes are those of standardised covariates.
#'
#' `prior` takes, for all variances, or in a list under the names of [varcomp()]:
#' * a [pc_prior()];
#' * `"flat"`, which is uniform on the variance;
#' * a function that gives the density, up to a constant, as in
#'   `list(phi = function(phi) dbeta(phi, 2, 2))`.
#'
#' For a normal response of units, all three are for the variance's ratio to the residual one. Slopes
#' cannot be named. A prior that makes the posterior improper is refused, and so are separated data.
#'
#' @section The approximation:
#' For a normal response the effects' posterior is exact. For the other families it is the normal
#' distribution of expectation propagation, which has nearly the right mean and variance where
#' Laplace's is biased. Each fit checks it by importance sampling, and warns if that moves the
#' areas' means by over 0.15 of their SDs, or those by over 15 %.
#'
#' @section Limits:
#' * A transformation's `lambda` or `shift`, and a poverty line from the survey, are taken as known.
#' * Weights give a pseudo-posterior, in which each area's weights add up to its effective size.
#' * Under a logarithm, an area's mean has heavy tails, and strictly no posterior mean. With under
#'   about 15 areas, trust the limits of an area without sample more than its estimate and MSE.
#' * The residuals of [sae_lmm()] must be independent, and the gamma family needs the log link.
#' @references
#' Simpson, D., Rue, H., Riebler, A., Martins, T. G. and Sorbye, S. H. (2017). Penalising model
#' component complexity: a principled, practical approach to constructing priors. *Statistical
#' Science* 32, 1-28.
#' @examples
#' fit <- sae_glmm(employed ~ age + education, income_survey, ~district, binomial(), method = "HB")
#' summary(fit)
#' head(mse(fit, income_census, seed = 1))
#' @name saekit-bayes
#' @aliases bayes
NULL
