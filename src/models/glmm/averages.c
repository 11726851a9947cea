/* b under each fit, and its differences. The samples are cut into a fixed number of runs, whose
 * sums are added in order, so threads change no digit. */
#include "errors.h"

#include <string.h>

enum { RUNS = 8 };

void sae_curve_moments(const sae_model *model, const sae_curves *curves, size_t fit,
                       const double *posteriors, double *mean, double *variance) {
  double prior[SAE_GLMM_POSTERIOR];
  sae_glmm_law.prior(model, curves->params + fit * model->n_params, prior);
  for (size_t row = 0; row < curves->rows; row++) {
    const int area = curves->area[row];
    const size_t at = (fit * curves->rows + row) * curves->points;
    double moments[3];
    sae_posterior_moments(area < 0 ? prior : posteriors + (size_t)area * SAE_GLMM_POSTERIOR,
                          curves->points, curves->first, curves->step, curves->sum + at,
                          curves->spread + at, moments);
    mean[row] = moments[0];
    variance[row] = moments[1] + moments[2];
  }
}

typedef struct {
  const sae_model *model;
  const sae_curves *curves;
  const sae_samples *samples;
  const sae_error_plan *plan;
  double *sums; /* size x RUNS */
  size_t size;
} averages_job;

/* Weighted sums over samples. With l an area's log-likelihood, f its likelihood and Y its Poisson
 * total, the last three are those of l' tr(f'' / f), Y l' and Y. */
typedef struct {
  double *weight;         /* m x fits */
  double *variance;       /* rows x fits */
  double *noise;          /* rows */
  double *gradient;       /* rows x directions: of the prediction */
  double *squares;        /* rows: of that gradient */
  double *skew, *leaning; /* m x directions */
  double *total;          /* m */
} sample_sums;

static sample_sums carve_sums(const averages_job *job, sae_workspace *space) {
  const size_t m = job->model->survey.m;
  const size_t rows = job->curves->rows;
  sample_sums s;
  s.weight = sae_carve(space, m * job->curves->fits);
  s.variance = sae_carve(space, rows * job->curves->fits);
  s.noise = sae_carve(space, rows);
  s.gradient = sae_carve(space, rows * job->plan->directions);
  s.squares = sae_carve(space, rows);
  s.skew = sae_carve(space, m * job->plan->directions);
  s.leaning = sae_carve(space, m * job->plan->directions);
  s.total = sae_carve(space, m);
  return s;
}

typedef struct {
  double *y, *work, *posteriors;
  double *log_weight, *weight; /* m x fits */
  double *mean, *variance;     /* rows x fits */
  double *last;                /* rows: the observed fit's variance in the sample before */
} sample_scratch;

static sample_scratch carve_scratch(const averages_job *job, sae_workspace *space) {
  const sae_survey *survey = &job->model->survey;
  sample_scratch s;
  s.y = sae_carve(space, survey->n);
  s.work = sae_carve(space, job->model->work_size);
  s.posteriors = sae_carve(space, survey->m * SAE_GLMM_POSTERIOR);
  s.log_weight = sae_carve(space, survey->m * job->curves->fits);
  s.weight = sae_carve(space, survey->m * job->curves->fits);
  s.mean = sae_carve(space, job->curves->rows * job->curves->fits);
  s.variance = sae_carve(space, job->curves->rows * job->curves->fits);
  s.last = sae_carve(space, job->curves->rows);
  return s;
}

/* Central differences of values that are `stride` apart from fit to fit. */
static double slope_along(const sae_error_plan *plan, size_t direction, const double *values,
                          size_t stride) {
  const double *up = values + (2 + direction) * stride;
  return (*up - up[plan->directions * stride]) / (2 * plan->step);
}

static double bend_along(const sae_error_plan *plan, size_t direction, const double *values,
                         size_t stride) {
  const double *up = values + (2 + direction) * stride;
  return (*up + up[plan->directions * stride] - 2 * values[stride]) / (plan->step * plan->step);
}

static bool condition_on_sample(const averages_job *job, size_t index, size_t fits,
                                const sample_scratch *s, sae_worker *worker) {
  const sae_model *model = job->model;
  const sae_curves *curves = job->curves;
  const size_t m = model->survey.m;
  sae_take_sample(model, curves, job->samples, index, s->y);
  for (size_t fit = 0; fit < fits; fit++) {
    model->type->condition(model, curves->params + fit * model->n_params, s->y, s->work,
                           s->posteriors);
    sae_curve_moments(model, curves, fit, s->posteriors, s->mean + fit * curves->rows,
                      s->variance + fit * curves->rows);
    for (size_t area = 0; area < m; area++)
      s->log_weight[fit * m + area] = s->posteriors[area * SAE_GLMM_POSTERIOR + SAE_EVIDENCE];
    if (!sae_continue(worker, 1000 * curves->rows + 100 * model->survey.n))
      return false;
  }
  return true;
}

/* A drawn area that alone would move the estimates by two standard errors, as one at the edge of
 * the inverse link does, would swamp the mean. A sum leaves out only what would overflow. */
static void add_scores(const averages_job *job, size_t index, size_t area, const sample_scratch *s,
                       const sample_sums *sums) {
  const sae_error_plan *plan = job->plan;
  const size_t m = job->model->survey.m;
  const double *log_weight = s->log_weight + area;
  const double total =
      job->samples->total ? job->samples->total[area * SAE_COUNT_NODES + index] : 0;
  double squares = 0;
  double bend = 0;
  for (size_t j = 0; j < plan->directions; j++) {
    const double score = slope_along(plan, j, log_weight, m);
    squares += score * score;
    bend += (exp(log_weight[(2 + j) * m] - log_weight[m]) +
             exp(log_weight[(2 + plan->directions + j) * m] - log_weight[m]) - 2) /
            (plan->step * plan->step);
  }
  const bool regular =
      squares < (job->samples->total ? 1e3 : fmax(4, (double)plan->directions / 2));
  for (size_t j = 0; j < plan->directions; j++) {
    const double score = s->weight[area] * slope_along(plan, j, log_weight, m);
    sums->skew[j * m + area] += regular ? score * bend : 0;
    sums->leaning[j * m + area] += score * total;
  }
  sums->total[area] += s->weight[area] * total;
}

/* Successive samples are from neighbouring strata, so their differences show the noise. */
static void add_sample(const averages_job *job, size_t index, const sample_scratch *s,
                       const sample_sums *sums) {
  const sae_curves *curves = job->curves;
  const size_t m = job->model->survey.m;
  const size_t rows = curves->rows;
  sae_weigh_sample(job->model, curves, job->samples, index, s->log_weight);
  sae_vec->exp(m * curves->fits, s->log_weight, s->weight);
  sae_vec->combine(m * curves->fits, 1, sums->weight, 1, s->weight, 0, sums->weight);
  for (size_t row = 0; row < rows; row++) {
    const int area = curves->area[row];
    for (size_t fit = 0; fit < curves->fits; fit++)
      sums->variance[fit * rows + row] +=
          (area < 0 ? 1 : s->weight[fit * m + (size_t)area]) * s->variance[fit * rows + row];
    const double weight = area < 0 ? 1 : s->weight[area];
    const double step = index > 0 ? weight * (s->variance[row] - s->last[row]) : 0;
    sums->noise[row] += step * step / 2;
    for (size_t j = 0; j < job->plan->directions && job->plan->root; j++) {
      const double slope = slope_along(job->plan, j, s->mean + row, rows);
      sums->gradient[j * rows + row] += weight * slope;
      sums->squares[row] += weight * slope * slope;
    }
  }
  for (size_t area = 0; area < m && job->plan->root; area++)
    add_scores(job, index, area, s, sums);
}

static sae_status sum_run(const void *data, size_t run, double *block, sae_worker *worker) {
  const averages_job *job = data;
  const sample_scratch s = carve_scratch(job, SAE_CARVING(block));
  const sample_sums sums = carve_sums(job, SAE_CARVING(job->sums + run * job->size));
  const size_t first = run * job->samples->count / RUNS;
  const size_t end = (run + 1) * job->samples->count / RUNS;
  for (size_t index = first - (first > 0); index < end; index++) {
    if (!condition_on_sample(job, index, index < first ? 1 : job->curves->fits, &s, worker))
      return SAE_STOPPED;
    if (index >= first)
      add_sample(job, index, &s, &sums);
    memcpy(s.last, s.variance, job->curves->rows * sizeof(double));
  }
  return SAE_OK;
}

static double total_weight(const averages_job *job, const sample_sums *sums, size_t row,
                           size_t fit) {
  const int area = job->curves->area[row];
  return area < 0 ? (double)job->samples->count
                  : sums->weight[fit * job->model->survey.m + (size_t)area];
}

/* Adds to skew[directions] what the allocation of an area's Poisson total to its rows does.
 * share[largest] and z[largest x directions] are scratch. */
static void add_allocation(const averages_job *job, const sample_sums *sums, size_t area,
                           double *share, double *z, double *skew) {
  const sae_survey *survey = &job->model->survey;
  const sae_error_plan *plan = job->plan;
  const sae_covariates rows = sae_area_rows(survey, area);
  const size_t n = rows.n;
  sae_linear_predictor(&rows, survey->p, job->curves->params, share);
  sae_vec->exp(n, share, share);
  sae_vec->affine(n, 1 / sae_vec->sum(n, share), share, 0, share);
  for (size_t j = 0; j < plan->directions; j++) {
    sae_vec->linear(n, survey->p, rows.x, rows.stride, plan->root + j * job->model->n_params,
                    z + j * n);
    sae_vec->affine(n, 1, z + j * n, -sae_vec->dot(n, share, z + j * n), z + j * n);
  }
  for (size_t i = 0; i < n; i++) {
    double pull = 0;
    for (size_t j = 0; j < plan->directions; j++)
      pull += z[j * n + i] *
              (2 * sums->leaning[j * survey->m + area] + sums->total[area] * z[j * n + i]);
    for (size_t j = 0; j < plan->directions; j++)
      skew[j] += share[i] * pull * z[j * n + i] / sums->weight[area];
  }
}

/* Jiang (2003): b + (e - B) / m. With derivatives along the columns of the root, e is the mean
 * squared gradient of the predictor, and B is the gradient of b times the estimates' bias, plus
 * half the trace of its Hessian. That bias is -sum E[l' tr(f'' / f)] / 2 over the areas (Cox and
 * Snell 1968). */
static void taylor_terms(const averages_job *job, const sample_sums *sums, const double *b,
                         const sae_host *host, const sae_mean_terms *out) {
  const sae_survey *survey = &job->model->survey;
  const sae_error_plan *plan = job->plan;
  const size_t rows = job->curves->rows;
  double *gradient = sae_zeros(host, plan->count * plan->directions);
  for (size_t row = 0; row < rows; row++) {
    const size_t own = (size_t)plan->row[row];
    const double weight = total_weight(job, sums, row, 0);
    double variance = sums->squares[row] / weight;
    for (size_t j = 0; j < plan->directions; j++) {
      const double mean = sums->gradient[j * rows + row] / weight;
      variance -= mean * mean;
      gradient[j * plan->count + own] += mean / plan->divisor[own];
    }
    out->spread[own] += fmax(variance, 0) / (plan->divisor[own] * plan->divisor[own]);
  }
  double *skew = sae_zeros(host, plan->directions);
  double *scratch = sae_doubles(host, survey->largest * (plan->directions + 1));
  for (size_t area = 0; area < survey->m; area++) {
    for (size_t j = 0; j < plan->directions; j++)
      skew[j] += sums->skew[j * survey->m + area] / sums->weight[area];
    if (job->samples->total)
      add_allocation(job, sums, area, scratch, scratch + survey->largest, skew);
  }
  for (size_t own = 0; own < plan->count; own++) {
    for (size_t j = 0; j < plan->directions; j++) {
      out->spread[own] += gradient[j * plan->count + own] * gradient[j * plan->count + own];
      out->bias[own] += (bend_along(plan, j, b + own, plan->count) -
                         slope_along(plan, j, b + own, plan->count) * skew[j]) /
                        2;
    }
  }
}

/* Jiang, Lahiri and Wan (2002). The areas that have no fit of their own move the estimates so
 * little that their changes in b are summed through its first two derivatives. */
static double jackknife_bias(const sae_error_plan *plan, size_t fits, const double *b) {
  double bias = slope_along(plan, 0, b, plan->count);
  for (size_t j = 1; j < plan->directions; j++)
    bias += bend_along(plan, j, b, plan->count) / 2;
  for (size_t fit = 2 + 2 * plan->directions; fit < fits; fit++)
    bias += plan->weight * (b[fit * plan->count] - *b);
  return bias;
}

sae_status sae_mean_variances(const sae_model *model, const sae_curves *curves,
                              const sae_samples *samples, const sae_error_plan *plan,
                              const sae_host *host, const sae_mean_terms *out) {
  averages_job job = {model, curves, samples, plan, NULL, 0};
  sae_workspace size = {0};
  carve_sums(&job, &size);
  job.size = size.used;
  job.sums = sae_zeros(host, RUNS * job.size);
  size.used = 0;
  carve_scratch(&job, &size);
  const sae_status status = sae_run(
      host, (sae_tasks){.run = sum_run, .job = &job, .count = RUNS, .scratch_size = size.used});
  if (status != SAE_OK)
    return status;
  for (size_t run = 1; run < RUNS; run++)
    sae_vec->combine(job.size, 1, job.sums, 1, job.sums + run * job.size, 0, job.sums);
  const sample_sums sums = carve_sums(&job, SAE_CARVING(job.sums));
  double *b = sae_zeros(host, plan->count * curves->fits);
  for (size_t row = 0; row < curves->rows; row++) {
    const size_t own = (size_t)plan->row[row];
    const double square = plan->divisor[own] * plan->divisor[own];
    for (size_t fit = 0; fit < curves->fits; fit++)
      b[fit * plan->count + own] +=
          sums.variance[fit * curves->rows + row] / total_weight(&job, &sums, row, fit) / square;
    const double scale = total_weight(&job, &sums, row, 0) * square;
    out->noise[own] += sums.noise[row] / (scale * scale);
  }
  for (size_t own = 0; own < plan->count; own++) {
    out->leading[own] = b[own];
    out->noise[own] = b[own] > 0 ? sqrt(out->noise[own]) / b[own] : 0;
    if (plan->directions > 0 && !plan->root)
      out->bias[own] = jackknife_bias(plan, curves->fits, b + own);
  }
  if (plan->root)
    taylor_terms(&job, &sums, b, host, out);
  return SAE_OK;
}
