/* A template over its reference: a gain and a phase that are smooth between knots. */
#ifndef GRBCOH_RATIO_H
#define GRBCOH_RATIO_H

#include "simd.h"

typedef struct {
    const float *gains, *cycles; /* [template][knots] */
    const float *edges_hz;       /* [template][3]: where it starts to fade in, over what width, and where it ends */
    const float *cones;          /* [template][2][knots]: half openings and turns, if it is a mix of harmonics */
    const cfloat *mixes;         /* [template][HARMONICS]: their factors */
    int64_t knots, is_mixed;
} Tracks;

/* Evenly spaced frequencies, in runs that are interpolated from the same four knots. */
typedef struct {
    const int32_t *run_starts, *run_knots;
    const float *weights; /* [4][bins + PADDING] */
    const float *taper, *frequencies_hz;
    int64_t runs, bins, first_bin; /* bins is a multiple of PADDING, and first_bin may be negative */
} Grid;

/* The conjugated ratio. */
void make_ratio(const Tracks *tracks, const Grid *grid, int64_t template, float *restrict re, float *restrict im);

#endif
