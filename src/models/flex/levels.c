/* With survey weights this is the pseudo-likelihood of You and Rao (2002), at two levels. */
#include "fit.h"

#include "../../numeric/linalg.h"
#include "../../numeric/small.h"

#include <string.h>

static size_t group_size(const sae_flex_fit *fit, size_t group) {
  return (size_t)(fit->group_start[group + 1] - fit->group_start[group]);
}

static double group_weight(const sae_flex_fit *fit, size_t group) {
  return fit->group_mass[group] * fit->group_kept[group];
}

static double area_shrinkage(const sae_flex_fit *fit, size_t area) {
  return fit->level / (fit->level + fit->area_noise[area]);
}

static void weigh_areas(const sae_flex_fit *fit) {
  for (size_t area = 0; area < fit->survey->m; area++) {
    double mass = 0;
    double noise = 0;
    for (size_t j = (size_t)fit->area_groups[area]; j < (size_t)fit->area_groups[area + 1]; j++) {
      const double total = fit->group_noise[j] + fit->cluster;
      fit->group_kept[j] = fit->group_noise[j] / total;
      mass += group_weight(fit, j);
      noise += group_weight(fit, j) * group_weight(fit, j) * total;
    }
    fit->area_mass[area] = mass;
    fit->area_noise[area] = mass > 0 ? noise / (mass * mass) : INFINITY;
  }
}

void sae_weigh_rows(sae_flex_fit *fit, const double *weight) {
  sae_vec->reciprocal(fit->survey->n, fit->variance, fit->precision);
  sae_vec->multiply(fit->survey->n, fit->precision, weight, fit->precision);
  for (size_t j = 0; j < fit->groups; j++) {
    const int first = fit->group_start[j];
    const double mass = sae_vec->sum(group_size(fit, j), fit->precision + first);
    fit->group_mass[j] = mass;
    fit->group_noise[j] =
        mass > 0 ? sae_vec->dot(group_size(fit, j), fit->precision + first, weight + first) /
                       (mass * mass)
                 : 1;
  }
  weigh_areas(fit);
}

static void average_groups(const sae_flex_fit *fit, const double *values, double *means) {
  for (size_t j = 0; j < fit->groups; j++) {
    const int first = fit->group_start[j];
    means[j] = fit->group_mass[j] > 0
                   ? sae_vec->dot(group_size(fit, j), fit->precision + first, values + first) /
                         fit->group_mass[j]
                   : 0;
  }
}

static void average_areas(const sae_flex_fit *fit, const double *of_groups, double *means) {
  for (size_t area = 0; area < fit->survey->m; area++) {
    double sum = 0;
    for (size_t j = (size_t)fit->area_groups[area]; j < (size_t)fit->area_groups[area + 1]; j++)
      sum += group_weight(fit, j) * of_groups[j];
    means[area] = fit->area_mass[area] > 0 ? sum / fit->area_mass[area] : 0;
  }
}

void sae_average_residuals(const sae_flex_fit *fit) {
  average_groups(fit, fit->residual, fit->group_mean);
  average_areas(fit, fit->group_mean, fit->area_mean);
}

void sae_cross_levels(const sae_flex_fit *fit, size_t k) {
  const size_t n = fit->survey->n;
  const size_t m = fit->survey->m;
  double *of_groups = fit->spare[1];
  double *of_areas = fit->spare[2];
  for (size_t col = 0; col < k; col++) {
    average_groups(fit, fit->columns + col * n, fit->group_means + col * fit->groups);
    average_areas(fit, fit->group_means + col * fit->groups, fit->area_means + col * m);
  }
  for (size_t j = 0; j < fit->groups; j++)
    of_groups[j] = fit->group_mass[j] - group_weight(fit, j);
  for (size_t area = 0; area < m; area++)
    of_areas[area] = area_shrinkage(fit, area) * fit->area_mass[area];
  for (size_t col = 0; col < k; col++) {
    sae_vec->multiply(n, fit->precision, fit->columns + col * n, fit->spare[0]);
    for (size_t row = col; row < k; row++) {
      double value =
          sae_vec->dot(n, fit->spare[0], fit->columns + row * n) -
          sae_weighted_dot(m, of_areas, fit->area_means + col * m, fit->area_means + row * m);
      if (fit->cluster > 0)
        value -= sae_weighted_dot(fit->groups, of_groups, fit->group_means + col * fit->groups,
                                  fit->group_means + row * fit->groups);
      fit->cross[col * k + row] = fit->cross[row * k + col] = value;
    }
  }
}

bool sae_regress_levels(const sae_flex_fit *fit, const double *response, double ridge) {
  const sae_survey *survey = fit->survey;
  const size_t n = survey->n;
  const size_t p = survey->p;
  memmove(fit->columns + p * n, response, n * sizeof(double));
  sae_cross_levels(fit, p + 1);
  for (size_t col = 0; col < p; col++) {
    memcpy(fit->inverse + col * p, fit->cross + col * (p + 1), p * sizeof(double));
    fit->inverse[col * p + col] += col > 0 ? ridge / (double)n : 0;
    fit->coefficients[col] = fit->cross[col * (p + 1) + p];
  }
  if (!sae_cholesky(p, fit->inverse, p))
    return false;
  sae_cholesky_solve(p, fit->inverse, p, fit->coefficients);
  sae_cholesky_invert(p, fit->inverse, p);
  sae_mirror(p, fit->inverse);
  sae_vec->linear(n, p, survey->q, n, fit->coefficients, fit->residual);
  sae_vec->combine(n, 1, fit->columns + p * n, -1, fit->residual, 0, fit->residual);
  sae_average_residuals(fit);
  for (size_t area = 0; area < survey->m; area++)
    fit->area_leverage[area] = fmin(
        sae_row_form(p, fit->inverse, fit->area_means + area, survey->m) * fit->total / fit->size,
        0.9 * (fit->level + fit->area_noise[area]));
  return true;
}

/* The generalised sum of squares, whose mean is sigma^2 times the summed weights. */
static double residual_squares(const sae_flex_fit *fit, double of_rows) {
  for (size_t j = 0; j < fit->groups; j++)
    of_rows -=
        (fit->group_mass[j] - group_weight(fit, j)) * fit->group_mean[j] * fit->group_mean[j];
  for (size_t area = 0; area < fit->survey->m; area++)
    of_rows -= area_shrinkage(fit, area) * fit->area_mass[area] * fit->area_mean[area] *
               fit->area_mean[area];
  return of_rows;
}

/* By the moments of the clusters' means within areas. */
static double cluster_variance(const sae_flex_fit *fit, double scale) {
  double excess = 0;
  double size = 0;
  for (size_t area = 0; area < fit->survey->m; area++) {
    for (size_t j = (size_t)fit->area_groups[area];
         j < (size_t)fit->area_groups[area + 1] && fit->area_mass[area] > 0; j++) {
      const double gap = fit->group_mean[j] - fit->area_mean[area];
      const double left = 1 - group_weight(fit, j) / fit->area_mass[area];
      excess += group_weight(fit, j) * (gap * gap / scale - left * fit->group_noise[j]);
      size += group_weight(fit, j) * left;
    }
  }
  return size > 1e-9 * fit->total ? fmax(excess / size, 0) : 0;
}

/* Given the residuals, each variance in turn. */
static sae_status fit_variances(sae_flex_fit *fit) {
  const size_t m = fit->survey->m;
  const double squares =
      sae_weighted_dot(fit->survey->n, fit->precision, fit->residual, fit->residual);
  const double df = fit->total * fmax(1 - (double)fit->survey->p / fit->size, 0.1);
  for (int step = 0; step < 30; step++) {
    const double scale = residual_squares(fit, squares) / df;
    if (!(scale > 1e-24 * fit->shape->t_sd * fit->shape->t_sd))
      return isfinite(scale) ? SAE_NO_RESIDUAL : SAE_NOT_FINITE;
    const double before = fit->level + fit->cluster;
    fit->shape->residual = scale;
    if (sae_row_clusters(fit->survey)) {
      fit->cluster = cluster_variance(fit, scale);
      weigh_areas(fit);
      average_areas(fit, fit->group_mean, fit->area_mean);
    }
    for (size_t area = 0; area < m; area++)
      fit->squares[area] =
          fit->area_mean[area] * fit->area_mean[area] / scale + fit->area_leverage[area];
    fit->level = fmin(sae_effect_variance(m, fit->squares, fit->area_noise, fit->level).mode, 1e6);
    if (fabs(fit->level + fit->cluster - before) < 1e-5 * (1 + before))
      break;
  }
  return SAE_OK;
}

/* The ridge only settles a coefficient that the rows outside the mass leave open. */
sae_status sae_fit_levels(sae_flex_fit *fit, int rounds, double *beta) {
  const sae_survey *survey = fit->survey;
  const size_t n = survey->n;
  sae_shape *shape = fit->shape;
  shape->t_mean = sae_vec->dot(n, fit->weight, fit->t) / fit->total;
  sae_vec->affine(n, 1, fit->t, -shape->t_mean, fit->eta);
  shape->t_sd = sqrt(sae_weighted_dot(n, fit->weight, fit->eta, fit->eta) / fit->total);
  sae_add_offset(survey, 0, n, -1, fit->eta);
  sae_weigh_rows(fit, fit->weight);
  for (int round = 0; round <= rounds; round++) {
    if (!sae_regress_levels(fit, fit->eta, 1e-6))
      return SAE_SINGULAR;
    const sae_status status = round < rounds ? fit_variances(fit) : SAE_OK;
    if (status != SAE_OK)
      return status;
  }
  sae_vec->linear(survey->p, survey->p, survey->basis, survey->p, fit->coefficients, beta);
  beta[0] += shape->t_mean;
  sae_vec->combine(n, 1, fit->t, -1, fit->residual, 0, fit->eta);
  shape->centre = sae_vec->dot(n, fit->weight, fit->eta) / fit->total;
  return SAE_OK;
}

/* Updates `prior` by a weighted mean, from which one part is first taken out. */
static sae_normal given_others(sae_normal prior, double mass, sae_normal whole, double own_mass,
                               sae_normal own) {
  const double rest = mass - own_mass;
  if (!(rest > 1e-9 * mass))
    return prior;
  const double noise =
      (mass * mass * whole.variance - own_mass * own_mass * own.variance) / (rest * rest);
  const double shrinkage = prior.variance / (prior.variance + fmax(noise, 1e-12));
  const double others = (mass * whole.mean - own_mass * own.mean) / rest;
  return (sae_normal){prior.mean + shrinkage * (others - prior.mean),
                      (1 - shrinkage) * prior.variance};
}

/* Without its own row, what is left of the effects is independent of the row's error. */
void sae_find_errors(sae_flex_fit *fit, const sae_flex_posterior *posteriors) {
  double shared = 0;
  for (size_t area = 0; area < fit->survey->m; area++) {
    const sae_flex_posterior own =
        posteriors ? posteriors[area] : (sae_flex_posterior){.centre = 0};
    for (size_t j = (size_t)fit->area_groups[area]; j < (size_t)fit->area_groups[area + 1]; j++) {
      const sae_normal group = {fit->group_mean[j], fit->group_noise[j]};
      sae_normal prior = given_others((sae_normal){0, fit->level}, fit->area_mass[area],
                                      (sae_normal){fit->area_mean[area], fit->area_noise[area]},
                                      group_weight(fit, j),
                                      (sae_normal){group.mean, group.variance + fit->cluster});
      prior.variance += fit->cluster;
      for (int i = fit->group_start[j]; i < fit->group_start[j + 1]; i++) {
        const sae_normal effect = given_others(prior, fit->group_mass[j], group, fit->precision[i],
                                               (sae_normal){fit->residual[i], fit->variance[i]});
        const double total = fit->variance[i] + effect.variance;
        fit->error[i] = (fit->residual[i] - effect.mean -
                         own.of[SAE_SLOPE_EFFECT].mean * (fit->eta[i] - own.centre)) /
                        sqrt(total * fit->shape->residual);
        shared += fit->weight[i] * effect.variance / total;
      }
    }
  }
  fit->from_effects = shared / fit->total;
}

/* The coefficients are `inverse` times z't, for z = precision (q less its predicted effects). */
void sae_levels_covariance(const sae_flex_fit *fit, double *covariance) {
  const size_t n = fit->survey->n;
  const size_t m = fit->survey->m;
  const size_t p = fit->survey->p;
  double *z = fit->columns;
  for (size_t col = 0; col < p; col++) {
    for (size_t area = 0; area < m; area++) {
      const double level = area_shrinkage(fit, area) * fit->area_means[col * m + area];
      fit->area_means[col * m + area] = 0;
      for (size_t j = (size_t)fit->area_groups[area]; j < (size_t)fit->area_groups[area + 1]; j++) {
        double *mean = fit->group_means + col * fit->groups + j;
        const double effect = *mean + fit->group_kept[j] * (level - *mean);
        for (int i = fit->group_start[j]; i < fit->group_start[j + 1]; i++)
          z[col * n + (size_t)i] = fit->precision[i] * (z[col * n + (size_t)i] - effect);
        *mean = sae_vec->sum(group_size(fit, j), z + col * n + fit->group_start[j]);
        fit->area_means[col * m + area] += *mean;
      }
    }
  }
  for (size_t i = 0; i < p * p; i++) {
    const size_t row = i % p;
    const size_t col = i / p;
    covariance[i] =
        fit->shape->residual *
        (sae_weighted_dot(n, fit->variance, z + row * n, z + col * n) +
         fit->cluster * sae_vec->dot(fit->groups, fit->group_means + row * fit->groups,
                                     fit->group_means + col * fit->groups) +
         fit->level * sae_vec->dot(m, fit->area_means + row * m, fit->area_means + col * m) +
         (row == col && row > 0 ? 1e-6 / (double)n : 0));
  }
  sae_small_product(p, p, p, fit->inverse, false, covariance, false, fit->cross);
  sae_small_product(p, p, p, fit->cross, false, fit->inverse, false, covariance);
  memcpy(fit->columns, fit->survey->q, n * p * sizeof(double));
}

double sae_levels_likelihood(const sae_flex_fit *fit) {
  const size_t n = fit->survey->n;
  sae_vec->log(n, fit->variance, fit->spare[0]);
  double deviance =
      sae_vec->dot(n, fit->weight, fit->spare[0]) +
      fit->total * log(6.283185307179586 * fit->shape->residual) +
      residual_squares(fit, sae_weighted_dot(n, fit->precision, fit->residual, fit->residual)) /
          fit->shape->residual;
  for (size_t j = 0; j < fit->groups; j++)
    deviance -= fit->group_mass[j] > 0 ? log(fit->group_kept[j]) : 0;
  for (size_t area = 0; area < fit->survey->m; area++)
    deviance += log1p(fit->level / fit->area_noise[area]);
  return -deviance / 2;
}

/* To first order, a ratio's bias is minus its covariance with the log of its divisor. That is the
 * sum of the rows' squared shares, times a constant that is pooled over the areas. */
void sae_correct_means(const sae_flex_fit *fit) {
  const sae_survey *survey = fit->survey;
  double cross = 0;
  double size = 0;
  memset(fit->area_lean, 0, survey->m * sizeof(double));
  for (size_t area = 0; area < survey->m && survey->weight; area++) {
    const size_t first = (size_t)survey->start[area];
    const size_t n = (size_t)survey->start[area + 1] - first;
    const double *precision = fit->precision + first;
    const double mass = sae_vec->sum(n, precision);
    if (!(mass > 0))
      continue;
    const double total = sae_vec->sum(n, fit->weight + first);
    const double squares = sae_vec->dot(n, precision, fit->weight + first);
    const double mean = sae_vec->dot(n, precision, fit->residual + first) / mass;
    fit->area_lean[area] = squares / (mass * total);
    cross += (sae_weighted_dot(n, precision, fit->weight + first, fit->residual + first) -
              mean * squares) *
             (double)n / squares;
    size += (double)n * (1 - fit->area_lean[area]);
  }
  sae_vec->affine(survey->m, size > 1 ? cross / size : 0, fit->area_lean, 0, fit->area_lean);
  sae_vec->combine(survey->m, 1, fit->area_mean, 1, fit->area_lean, 0, fit->area_mean);
}
