#define USE_FC_LEN_T
#include "quadrature.h"

#include <Rconfig.h>

#include <R_ext/Lapack.h>
#include <math.h>

void sae_legendre(double from, double to, double *point, double *weight) {
  static const double roots[] = {0.97390652851717174, 0.86506336668898454, 0.67940956829902444,
                                 0.43339539412924721, 0.14887433898163122};
  static const double weights[] = {0.066671344308688138, 0.14945134915058059, 0.21908636251598204,
                                   0.26926671930999635, 0.29552422471475287};
  const double middle = (from + to) / 2;
  const double half = (to - from) / 2;
  for (int k = 0; k < SAE_LEGENDRE_POINTS / 2; k++) {
    const int mirror = SAE_LEGENDRE_POINTS - 1 - k;
    point[k] = middle - half * roots[k];
    point[mirror] = middle + half * roots[k];
    weight[k] = weight[mirror] = half * weights[k];
  }
}

/* The points are the eigenvalues of the Jacobi matrix (Golub and Welsch 1969), and a weight is one
 * over the sum of the squared orthonormal polynomials there. */
void sae_hermite(size_t n, double *point, double *weight) {
  const int order = (int)n;
  int info = 0;
  for (size_t k = 0; k < n; k++) {
    point[k] = 0;
    weight[k] = sqrt((double)k + 1);
  }
  F77_CALL(dsterf)(&order, point, weight, &info);
  for (size_t k = 0; k < n; k++) {
    double before = 0;
    double now = exp(-point[k] * point[k] / 4);
    double squares = 0;
    for (size_t degree = 0; degree < n; degree++) {
      squares += now * now;
      const double next =
          (point[k] * now - sqrt((double)degree) * before) / sqrt((double)degree + 1);
      before = now;
      now = next;
    }
    weight[k] = 1 / squares;
  }
}
