/* Quadrature rules. */
#ifndef SAE_QUADRATURE_H
#define SAE_QUADRATURE_H

#include <stddef.h>

enum { SAE_LEGENDRE_POINTS = 10 };

/* Gauss-Legendre on [from, to]: writes point and weight, each SAE_LEGENDRE_POINTS long. */
void sae_legendre(double from, double to, double *point, double *weight);

/* Gauss-Hermite with n points, scaled so that the sum of weight * f(point) is the integral of f
 * over sqrt(2 pi), for an f that is near a polynomial times exp(-x^2 / 2). */
void sae_hermite(size_t n, double *point, double *weight);

#endif
