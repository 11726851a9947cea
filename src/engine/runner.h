/* Runs independent tasks on threads, with progress and interrupts. The only user of OpenMP. */
#ifndef SAE_RUNNER_H
#define SAE_RUNNER_H

#include "../numeric/status.h"
#include "host.h"

typedef struct sae_worker sae_worker;

/* `scratch` belongs to the calling thread. A task must write only to its own part of the results,
 * so that they do not depend on the number of threads. */
typedef sae_status sae_task(const void *job, size_t index, double *scratch, sae_worker *worker);

typedef struct {
  sae_task *run;
  const void *job;
  size_t count;
  size_t scratch_size; /* in doubles */
  bool serial;         /* stay on this thread, as tasks that call users' functions must */
  bool preparatory;    /* the tasks do not count as progress */
} sae_tasks;

/* Returns the status of a task that failed, after which no other starts. */
sae_status sae_run(const sae_host *host, sae_tasks tasks);

/* A long task calls this often, with the work done since the last call, in units of very roughly a
 * nanosecond. False if it is to stop. */
bool sae_continue(sae_worker *worker, size_t work);

/* The number of threads that OpenMP would use: 1 in a build without it. */
size_t sae_available_threads(void);

#endif
