#ifndef GRBCOH_FFT_H
#define GRBCOH_FFT_H

#include "simd.h"

typedef struct Transform Transform;

/* In place and unnormalised. */
void inverse_fft(const Transform *plan, cfloat *values);
void inverse_fft_into(const Transform *plan, const cfloat *values, cfloat *out);

#endif
