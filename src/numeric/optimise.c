#include "optimise.h"

#include <float.h>
#include <math.h>
#include <stdbool.h>

/* Far more than either search needs to exhaust double precision. */
enum { MAX_STEPS = 300 };

/* Where to try next, as a share of the way from a to b. c is the point dropped last. */
static double root_step(sae_point a, sae_point b, sae_point c) {
  const double xi = (a.x - b.x) / (c.x - b.x);
  const double phi = (a.value - b.value) / (c.value - b.value);
  if (!(phi * phi < xi && (1 - phi) * (1 - phi) < 1 - xi))
    return 0.5;
  return a.value / (b.value - a.value) * c.value / (b.value - c.value) +
         (c.x - a.x) / (b.x - a.x) * a.value / (c.value - a.value) * b.value / (c.value - b.value);
}

double sae_find_root(sae_function *f, void *context, sae_point a, sae_point b, double tolerance) {
  sae_point best = fabs(a.value) < fabs(b.value) ? a : b;
  double share = a.value / (a.value - b.value);
  for (int step = 0; step < MAX_STEPS && best.value != 0; step++) {
    const double least = (2 * DBL_EPSILON * fabs(best.x) + tolerance) / fabs(b.x - a.x);
    if (!(least < 0.5))
      break;
    const double x = a.x + fmin(fmax(share, least), 1 - least) * (b.x - a.x);
    const sae_point next = {x, f(x, context)};
    sae_point dropped = a;
    if ((next.value > 0) != (a.value > 0)) {
      dropped = b;
      b = a;
    }
    a = next;
    best = fabs(a.value) < fabs(b.value) ? a : b;
    share = root_step(a, b, dropped);
  }
  return best.x;
}

/* The offset from a of the vertex of the parabola through three points. Not finite if two agree. */
static double vertex_offset(sae_point a, sae_point b, sae_point c) {
  const double left = (a.x - b.x) * (a.value - c.value);
  const double right = (a.x - c.x) * (a.value - b.value);
  return ((a.x - c.x) * right - (a.x - b.x) * left) / (2 * (left - right));
}

sae_point sae_find_maximum(sae_function *f, void *context, sae_point low, sae_point best,
                           sae_point high, double tolerance) {
  const double golden = 0.3819660112501051;
  sae_point second = low.value > high.value ? low : high;
  sae_point third = low.value > high.value ? high : low;
  double last_move = high.x - low.x;
  double earlier_move = last_move;
  for (int step = 0; step < MAX_STEPS; step++) {
    const double room = high.x - best.x > best.x - low.x ? high.x - best.x : low.x - best.x;
    if (fabs(room) <= 2 * tolerance)
      break;
    double move = vertex_offset(best, second, third);
    const bool trusted =
        fabs(move) < 0.5 * earlier_move && best.x + move > low.x && best.x + move < high.x;
    earlier_move = trusted ? last_move : fabs(room);
    if (!trusted)
      move = golden * room;
    if (fabs(move) < tolerance)
      move = copysign(tolerance, room);
    last_move = fabs(move);

    sae_point next = {best.x + move, f(best.x + move, context)};
    if (next.value > best.value) {
      const sae_point beaten = best;
      best = next;
      next = beaten;
    }
    *(next.x < best.x ? &low : &high) = next;
    if (next.value >= second.value || second.x == best.x) {
      third = second;
      second = next;
    } else if (next.value >= third.value || third.x == best.x || third.x == second.x) {
      third = next;
    }
  }
  return best;
}
