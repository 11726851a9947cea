/* The tables of expectations that have no closed form, made before a pass. */
#include "census.h"

#include <math.h>

typedef struct {
  const sae_pass *pass;
  sae_table_order order;
} table_job;

/* Finds how far one predictor's table must reach. */
static sae_status plan_table(const void *data, size_t index, double *block, sae_worker *worker) {
  const table_job *job = data;
  const sae_model *model = job->pass->model;
  const sae_law *law = model->type->law;
  const sae_census *census = &job->pass->census;
  sae_predictor *predictor = &job->order.predictors[index];
  if (index < job->order.first || !law->needs_table(model, predictor))
    return SAE_OK;
  const sae_area_scratch s = sae_carve_area_scratch(model, SAE_CARVING(block));
  sae_reach reach = {.low = INFINITY, .high = -INFINITY, .least_scale = INFINITY};
  for (size_t segment = 0; segment < census->segments && law->extend_reach; segment++) {
    for (int at = census->cell_start[segment]; at < census->cell_start[segment + 1];
         at += SAE_TILE) {
      sae_cell_tile cells;
      sae_read_cells(job->pass, segment, (size_t)at, predictor->params, &cells);
      for (size_t end = 0; end < job->order.ends; end++) {
        job->order.posterior(job->pass, index, segment, end, s, s.posterior);
        law->extend_reach(model, s.posterior, &cells.tile, &reach);
      }
      if (!sae_continue(worker, cells.tile.n * model->survey.p))
        return SAE_STOPPED;
    }
  }
  return census->cells > 0 ? law->plan_table(model, reach, predictor) : SAE_OK;
}

static sae_status fill_table(const void *data, size_t index, double *block, sae_worker *worker) {
  (void)block;
  const table_job *job = data;
  const sae_model *model = job->pass->model;
  const sae_predictor *predictor = &job->order.predictors[index];
  if (predictor->grid.nodes == 0)
    return SAE_OK;
  sae_continue(worker, 2000 * predictor->grid.nodes * predictor->indicators->count);
  return model->type->law->fill_table(model, predictor);
}

sae_status sae_make_tables(const sae_pass *pass, sae_table_order order, size_t *largest) {
  bool any = false;
  for (size_t i = order.first; i < order.count && !any; i++)
    any = pass->model->type->law->needs_table(pass->model, &order.predictors[i]);
  if (!any)
    return SAE_OK;
  const table_job job = {pass, order};
  sae_workspace size = {0};
  sae_carve_area_scratch(pass->model, &size);
  sae_tasks tasks = {.run = plan_table,
                     .job = &job,
                     .count = order.count,
                     .scratch_size = size.used,
                     .serial = sae_has_kind(&pass->indicators, SAE_USER_ADDITIVE),
                     .preparatory = true};
  const sae_status status = sae_run(pass->host, tasks);
  if (status != SAE_OK)
    return status;
  for (size_t i = 0; i < order.count; i++) {
    const size_t nodes = order.predictors[i].grid.nodes;
    if (nodes > 0)
      order.predictors[i].table = sae_doubles(pass->host, nodes * pass->indicators.count);
    *largest = nodes > *largest ? nodes : *largest;
  }
  tasks.run = fill_table;
  return sae_run(pass->host, tasks);
}
