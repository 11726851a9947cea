#include "quadrature.h"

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
