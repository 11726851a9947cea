/* Quadrature rules. */
#ifndef SAE_QUADRATURE_H
#define SAE_QUADRATURE_H

enum { SAE_LEGENDRE_POINTS = 10 };

/* Gauss-Legendre on [from, to]: writes point and weight, each SAE_LEGENDRE_POINTS long. */
void sae_legendre(double from, double to, double *point, double *weight);

#endif
