# The variance and MSE estimators of Jiang and Lahiri (2006), slowly, for both models.
#
# A `case` has y, x, the area indicators z, the known variances d (NULL in the nested-error model),
# the targets' covariates `at`, and `estimate(y, x, z, d)`, which gives c(area, residual) variances.

dense_v <- function(case, theta) {
  theta[1] * tcrossprod(case$z) + diag(case$d %||% rep(theta[2], nrow(case$x)))
}

dense_blup <- function(case, theta, beta = NULL, y = case$y) {
  gls <- dense_gls(y, case$x, dense_v(case, theta))
  beta <- beta %||% gls$beta
  b <- theta[1] * t(case$z) %*% gls$inverse
  gap <- case$at - b %*% case$x
  list(
    estimate = drop(case$at %*% beta + b %*% (y - case$x %*% beta)), beta = beta,
    g1 = theta[1] - theta[1] * diag(b %*% case$z), g2 = diag(gap %*% gls$vcov %*% t(gap))
  )
}

dense_fh_variance <- function(method, y, x, d) {
  df <- nrow(x) - ncol(x)
  if (method == "PR") {
    ols <- lm.fit(x, y)
    return(max(0, (sum(ols$residuals^2) - sum(d * (1 - hat(x, FALSE)))) / df))
  }
  # Each equation falls through zero at the estimate.
  equation <- function(a) {
    w <- diag(1 / (a + d))
    p <- w - w %*% x %*% solve(t(x) %*% w %*% x, t(x) %*% w)
    if (method == "FH") {
      return(drop(y %*% p %*% y) - df)
    }
    trace <- sum(diag(if (method %in% c("REML", "ADM")) p else w))
    sum((p %*% y)^2) - trace + if (method %in% c("ADM", "AML")) 2 / a else 0
  }
  if (equation(1e-12) < 0) 0 else uniroot(equation, c(1e-12, 1e3), tol = 1e-14)$root
}

fh_case <- function(areas, method) {
  x <- cbind(1, areas$x)
  list(
    y = areas$y, x = x, z = diag(nrow(x)), d = areas$d, at = x,
    estimate = function(y, x, z, d) c(dense_fh_variance(method, y, x, d), 0)
  )
}

# The matrices of the quadratic forms y'Ay that are the moment estimators.
moment_forms <- function(method, x, z) {
  residual_maker <- function(design) qr.resid(qr(design), diag(nrow(design)))
  within <- residual_maker(cbind(x, z))
  ols <- residual_maker(x)
  total <- if (method == "Henderson") ols else ols %*% (diag(nrow(x)) - residual_maker(z)) %*% ols
  residual <- within / sum(diag(within))
  list(
    area = (total - sum(diag(total)) * residual) / sum(total * tcrossprod(z)), residual = residual
  )
}

ner_case <- function(survey, at, method = "Henderson") {
  list(
    y = survey$y, x = cbind(1, survey$x), z = outer(survey$area, unique(survey$area), "==") + 0,
    at = at,
    estimate = function(y, x, z, d) {
      pmax(0, sapply(moment_forms(method, x, z), function(a) drop(y %*% a %*% y)))
    }
  )
}

case_variances <- function(case, y = case$y) case$estimate(y, case$x, case$z, case$d)

without_each_area <- function(case) {
  lapply(seq_len(ncol(case$z)), function(u) {
    kept <- case$z[, u] == 0
    rest <- list(x = case$x[kept, ], z = case$z[kept, -u], d = case$d[kept])
    theta <- case$estimate(case$y[kept], rest$x, rest$z, rest$d)
    list(theta = theta, beta = dense_gls(case$y[kept], rest$x, dense_v(rest, theta))$beta)
  })
}

jackknife_by_hand <- function(case) {
  full <- dense_blup(case, case_variances(case))
  terms <- sapply(without_each_area(case), function(fit) {
    other <- dense_blup(case, fit$theta, fit$beta)
    (other$estimate - full$estimate)^2 - (other$g1 - full$g1)
  })
  full$g1 + (1 - 1 / ncol(terms)) * rowSums(terms)
}

# Chen and Lahiri's form and that of Butar and Lahiri, for other estimates of the variances.
corrected_by_hand <- function(case, thetas, weights) {
  full <- dense_blup(case, case_variances(case))
  terms <- sapply(thetas, function(theta) {
    other <- dense_blup(case, theta)
    (other$estimate - full$estimate)^2 - (other$g1 + other$g2 - full$g1 - full$g2)
  })
  full$g1 + full$g2 + drop(terms %*% weights)
}

# A Fay-Herriot and a nested-error fit, each with its population and its dense case.
both_models <- function() {
  areas <- small_areas(variance = 2)
  survey <- small_world()$survey
  survey$y <- log(survey$y)
  means <- data.frame(area = 1:10, x = seq(2, 5, length.out = 10))
  list(
    fh = list(fit = sae_fh(y ~ x, areas, ~d), case = fh_case(areas, "REML")),
    ner = list(
      fit = sae_ner(y ~ x, survey, ~area, "Henderson"), newdata = area_means(means),
      case = ner_case(survey, cbind(1, means$x))
    )
  )
}
