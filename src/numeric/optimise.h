/* Searches in one dimension. R's own are not safe on a worker thread. */
#ifndef SAE_OPTIMISE_H
#define SAE_OPTIMISE_H

typedef double sae_function(double x, void *context);

typedef struct {
  double x, value;
} sae_point;

/* A root between two points whose values differ in sign, to within `tolerance` or to rounding.
 * Chandrupatla (1997): inverse quadratic interpolation where it is safe, else bisection. */
double sae_find_root(sae_function *f, void *context, sae_point a, sae_point b, double tolerance);

/* A local maximum in [low.x, high.x], to within `tolerance`. `best` lies in that interval, possibly
 * at an end, and is no lower than either end. Parabolas, guarded by golden sections. */
sae_point sae_find_maximum(sae_function *f, void *context, sae_point low, sae_point best,
                           sae_point high, double tolerance);

#endif
