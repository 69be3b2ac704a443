/* The harmonics of a precessing template. bank/precession.py has the model. */
#pragma once

#include "simd.h"

/* exp(i radians), for any angle. */
INLINE cfloat turned_by(float radians) {
    const float cycles = radians * (float)(-0.5 / M_PI), rounder = 12582912; /* adding 1.5 * 2^23 drops the fraction */
    return turned_back(cycles - ((cycles + rounder) - rounder));
}

INLINE void harmonic_sizes(float half_opening, float sizes[HARMONICS]) {
    const cfloat half = turned_by(half_opening);
    const float cosines = half.re * half.re, both = half.re * half.im, sines = half.im * half.im;
    sizes[0] = cosines * cosines, sizes[1] = cosines * both, sizes[2] = both * both;
    sizes[3] = both * sines, sizes[4] = sines * sines;
}
