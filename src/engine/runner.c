#if !defined(_WIN32) && !defined(_POSIX_C_SOURCE)
#define _POSIX_C_SOURCE 200809L /* NOLINT: the standard way to ask for nanosleep */
#endif

#include "runner.h"

#include <stdatomic.h>
#include <stdint.h>
#include <time.h>

#ifdef _OPENMP
#include <omp.h>
#endif

/* Work between polls of the host: a few milliseconds. */
enum { POLL_WORK = 1 << 22, TASK_WORK = 1 << 10 };
/* Each thread's scratch starts on a pair of cache lines, which hold this many doubles. */
enum { PADDING = 16 };

typedef struct {
  const sae_host *host;
  sae_tasks tasks;
  double *scratch;
  size_t stride;
  atomic_size_t next, finished;
  atomic_int status;
} team;

struct sae_worker {
  team *team;
  bool leads; /* runs on the thread that entered the core */
  size_t work;
};

static bool is_running(team *t) {
  return atomic_load_explicit(&t->status, memory_order_relaxed) == SAE_OK;
}

static void halt(team *t, sae_status status) {
  int running = SAE_OK;
  atomic_compare_exchange_strong(&t->status, &running, (int)status);
}

bool sae_continue(sae_worker *worker, size_t work) {
  team *t = worker->team;
  worker->work += work;
  if (worker->leads && worker->work >= POLL_WORK && is_running(t)) {
    worker->work = 0;
    const double done = (double)atomic_load(&t->finished) / (double)t->tasks.count;
    if (!t->host->poll(t->host->context, t->tasks.preparatory ? 0 : done))
      halt(t, SAE_STOPPED);
  }
  return is_running(t);
}

/* The leader must go on polling while the others finish, or their last tasks could not be
 * interrupted. It spins at first, since most waits are short. */
static void await_others(sae_worker *leader) {
  const struct timespec nap = {0, 200000};
  team *t = leader->team;
  for (size_t spins = 0; atomic_load(&t->finished) < t->tasks.count && is_running(t); spins++) {
    if (spins > 100000) {
      nanosleep(&nap, NULL);
      sae_continue(leader, POLL_WORK / 32);
    }
  }
}

static void take_tasks(team *t, size_t thread) {
  sae_worker worker = {.team = t, .leads = thread == 0};
  double *scratch = t->scratch + thread * t->stride;
  while (sae_continue(&worker, TASK_WORK)) {
    const size_t index = atomic_fetch_add(&t->next, 1);
    if (index >= t->tasks.count)
      break;
    const sae_status status = t->tasks.run(t->tasks.job, index, scratch, &worker);
    if (status != SAE_OK)
      halt(t, status);
    atomic_fetch_add(&t->finished, 1);
  }
  if (worker.leads)
    await_others(&worker);
}

sae_status sae_run(const sae_host *host, sae_tasks tasks) {
  size_t threads = host->threads < tasks.count ? host->threads : tasks.count;
  if (tasks.serial || threads == 0)
    threads = 1;
  team t = {.host = host, .tasks = tasks, .stride = (tasks.scratch_size / PADDING + 1) * PADDING};
  t.scratch = sae_doubles(host, threads * t.stride + PADDING);
  t.scratch += PADDING - (uintptr_t)t.scratch / sizeof(double) % PADDING;
#ifdef _OPENMP
  if (threads > 1) {
#pragma omp parallel num_threads((int)threads)
    take_tasks(&t, (size_t)omp_get_thread_num());
    return (sae_status)atomic_load(&t.status);
  }
#endif
  take_tasks(&t, 0);
  return (sae_status)atomic_load(&t.status);
}

size_t sae_available_threads(void) {
#ifdef _OPENMP
  const int wanted = omp_get_max_threads();
  const int allowed = omp_get_thread_limit();
  return (size_t)(wanted < allowed ? wanted : allowed);
#else
  return 1;
#endif
}
