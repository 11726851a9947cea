# The slow formulas, with dense matrices and solve().

textbook_transform <- function(name, lambda = 0, shift = 0) {
  switch(name,
    none = list(g = identity, back = identity, slope = function(y) 1 + 0 * y),
    box_cox = list(
      g = function(y) ((y + shift)^lambda - 1) / lambda,
      back = function(t) pmax(lambda * t + 1, 0)^(1 / lambda) - shift,
      slope = function(y) (y + shift)^(lambda - 1)
    ),
    dual = list(
      g = function(y) ((y + shift)^lambda - (y + shift)^-lambda) / (2 * lambda),
      back = function(t) (lambda * t + sqrt(1 + (lambda * t)^2))^(1 / lambda) - shift,
      slope = function(y) ((y + shift)^(lambda - 1) + (y + shift)^(-lambda - 1)) / 2
    ),
    list(
      g = function(y) log(y + shift), back = function(t) exp(t) - shift,
      slope = function(y) 1 / (y + shift)
    )
  )
}

dense_gls <- function(y, x, v) {
  inverse <- solve(v)
  vcov <- solve(t(x) %*% inverse %*% x)
  beta <- drop(vcov %*% t(x) %*% inverse %*% y)
  list(inverse = inverse, vcov = vcov, beta = beta, residual = drop(y - x %*% beta))
}

dense_log_likelihood <- function(y, x, v, restricted) {
  gls <- dense_gls(y, x, v)
  log_det <- function(a) as.numeric(determinant(a)$modulus)
  df <- length(y) - restricted * ncol(x)
  rss <- drop(gls$residual %*% gls$inverse %*% gls$residual)
  -(df * log(2 * pi) + log_det(v) - restricted * log_det(gls$vcov) + rss) / 2
}

# The general prediction theorem for sum(weight * y) over a population with design x and areas
# `area`, of which the rows `observed` are the sample itself. Its MSE is g1 + g2 + 2 g3, less the
# bias of g1 under ML, with derivatives taken numerically (Datta and Lahiri 2000).
dense_total <- function(fit, survey, x, area, weight, observed = integer(), synthetic = FALSE) {
  xs <- model.matrix(~ x + kind, survey)
  same <- outer(survey$area, survey$area, "==") + 0
  rest <- replace(weight, observed, 0)
  shared <- drop(outer(survey$area, area, "==") %*% rest)
  parts <- function(theta) {
    v <- theta[1] * same + theta[2] * diag(nrow(survey))
    b <- solve(v, theta[1] * shared)
    own <- theta[1] * sum(tapply(rest, area, sum)^2) + theta[2] * sum(rest^2)
    list(v = v, b = b, g1 = own - if (synthetic) 0 else theta[1] * sum(b * shared))
  }
  theta <- unname(varcomp(fit))
  at <- parts(theta)
  gls <- dense_gls(survey$y, xs, at$v)
  slope <- function(what) {
    sapply(1:2, function(k) {
      step <- 1e-5 * theta * (1:2 == k)
      (parts(theta + step)[[what]] - parts(theta - step)[[what]]) / (2 * step[k])
    })
  }
  dv <- list(gls$inverse %*% same, gls$inverse)
  covariance <- solve(outer(1:2, 1:2, Vectorize(function(j, k) sum(diag(dv[[j]] %*% dv[[k]])) / 2)))
  traces <- sapply(dv, function(d) sum(diag(gls$vcov %*% t(xs) %*% d %*% gls$inverse %*% xs)))
  bias <- if (fit$method == "ML") -sum(slope("g1") * covariance %*% traces) / 2 else 0
  a <- drop(rest %*% x)
  borrowed <- drop(at$b %*% xs)
  if (synthetic) {
    return(
      c(
        estimate = sum(a * gls$beta),
        mse = at$g1 - bias + drop(a %*% gls$vcov %*% (a - 2 * borrowed))
      )
    )
  }
  g2 <- drop((a - borrowed) %*% gls$vcov %*% (a - borrowed))
  g3 <- sum(diag(t(slope("b")) %*% at$v %*% slope("b") %*% covariance))
  known <- sum(weight[observed] * survey$y[seq_along(observed)])
  c(
    estimate = known + sum(a * gls$beta) + sum(at$b * gls$residual),
    mse = at$g1 + g2 + 2 * g3 - bias
  )
}

# The normal distribution of each census unit's transformed value, given the sample.
unit_laws <- function(fit, world, census = world$census) {
  g <- do.call(textbook_transform, fit$transform[c("name", "lambda", "shift")])
  theta <- varcomp(fit)
  survey <- world$survey
  residual <- g$g(survey$y) - drop(model.matrix(~ x + kind, survey) %*% coef(fit))
  n <- vapply(census$area, function(a) sum(survey$area == a), 0)
  total <- vapply(census$area, function(a) sum(residual[survey$area == a]), 0)
  share <- theta[["area"]] / (theta[["residual"]] + n * theta[["area"]])
  list(
    g = g, eta = drop(model.matrix(~ x + kind, census) %*% coef(fit)), effect = share * total,
    effect_var = share * theta[["residual"]], unit_var = theta[["residual"]]
  )
}

# E h(back(T)) by integrate(), in pieces between the given values of y.
expected_by_integration <- function(h, g, mean, sd, breaks) {
  cuts <- (g$g(breaks) - mean) / sd
  cuts <- sort(c(-11, 0, 11, cuts[abs(cuts) < 11]))
  pieces <- Map(function(from, to) {
    integrate(
      function(z) h(g$back(mean + sd * z)) * dnorm(z), from, to, rel.tol = 1e-11, abs.tol = 1e-14
    )$value
  }, head(cuts, -1), cuts[-1])
  sum(unlist(pieces))
}

# For whole weights, which count as repeats.
textbook_inequality <- function(y, w) {
  y <- rep(y, w)
  cut <- quantile(y, c(0.1, 0.2, 0.5, 0.8), type = 2, names = FALSE)
  c(
    q10 = cut[1], median = cut[3], gini = mean(abs(outer(y, y, "-"))) / (2 * mean(y)),
    qsr = sum(y[y > cut[4]]) / sum(y[y <= cut[2]])
  )
}
