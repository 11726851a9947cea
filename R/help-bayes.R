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
#'   A given target narrows the posterior. `"direct"` adds nothing that the fit did not know, so it
#'   moves the estimates and raises their MSE, but leaves the limits and the chances. Limits are
#'   always widened to hold their estimate.
#' * `coef()`, `vcov()`, [ranef()] and [varcomp()] are posterior means and covariances. A family's
#'   shape has no mean, and shows as one over the mean of its inverse.
#' * `summary()` shows the variances' posterior, their priors and how much those matter.
#' * [leave_one_out()] compares fits. `logLik()` and `AIC()` are `NA`. `anova()` of several fits and
#'   `drop1()` fit again by likelihood, and [diagnose()] takes the parameters as known.
#'
#' @section Priors:
#' The coefficients' prior is flat, and a residual variance's is flat on the log scale. The default
#' for each standard deviation is a gamma distribution of shape 1.5, which is free of the response's
#' unit. It has the tail of a penalised complexity prior (Simpson and others 2017), but no mode at
#' zero, which would make the limits too short.
#'
#' | model | the prior is for | its mean |
#' | --- | --- | --- |
#' | [sae_fh()] | the SD | 1.5 times the least-squares residuals' SD, or the median sampling SD |
#' | a normal response of units | the SD over the residual SD | 1 |
#' | other families | the SD on the scale of the link | 1 |
#'
#' [sae_fh()] takes the larger of its two. One over the root of a family's `shape`, `size` or
#' `precision` is exponential, with a mean of 1.
#' Correlations and BYM2's `phi` are uniform. Slopes are those of standardised covariates.
#'
#' `prior` takes, for all variances, or in a list under the names of [varcomp()]:
#' * a [pc_prior()];
#' * `"flat"`, which is uniform on the variance;
#' * a function that gives the density, up to a constant, as in
#'   `list(phi = function(phi) dbeta(phi, 2, 2))`. It must not be cut off where the data reach.
#'
#' For a normal response of units, all three are for the variance's ratio to the residual one.
#' Slopes cannot be named. A prior that makes the posterior improper is refused, and so are
#' separated data.
#'
#' @section The approximation:
#' For a normal response the effects' posterior is exact. For the other families it is the normal
#' distribution of expectation propagation, which has nearly the right mean and variance where
#' Laplace's is biased. Each area's draws then get the skewness that its own rows give it. Each fit
#' checks the result by importance sampling, and warns if that moves a typical area's mean by over
#' 0.1 of its SD, or that by over 10 %.
#'
#' @section Limits:
#' * A transformation's `lambda` or `shift`, and a poverty line from the survey, are taken as known.
#' * Weights give a pseudo-posterior, in which each area's weights add up to its effective size.
#' * Under a logarithm, an area's mean has heavy tails, and strictly no posterior mean. With under
#'   about 15 areas, trust the limits of an area without sample more than its estimate and MSE.
#' * The residuals of [sae_lmm()] must be independent, and the gamma family needs the log link.
#' * [sae_fh()] predicts only the areas of its `data`. Give the others rows whose response is `NA`.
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
