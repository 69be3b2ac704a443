#pragma once

#include "simd.h"

void inverse_fft_into(const Transform *plan, const cfloat *values, cfloat *out);
