#include "ratio.h"

INLINE void interpolate(const Grid *grid, const float *at_knots, float *out) {
    const int64_t stride = grid->bins + PADDING;
    for (int64_t run = 0; run < grid->runs; run++) {
        const float *knot = at_knots + grid->run_knots[run];
        /* What spills over the end of a run is overwritten by the next. */
        for (int64_t k = grid->run_starts[run]; k < grid->run_starts[run + 1]; k += WIDTH) {
            const float *weight = grid->weights + k;
            AT(out + k) = AT(weight) * knot[0] + AT(weight + stride) * knot[1] + AT(weight + 2 * stride) * knot[2]
                          + AT(weight + 3 * stride) * knot[3];
        }
    }
}

void make_ratio(const Tracks *tracks, const Grid *grid, int64_t template, float *restrict re, float *restrict im) {
    interpolate(grid, tracks->gains + template * tracks->knots, re);
    interpolate(grid, tracks->cycles + template * tracks->knots, im);
    const float *edges_hz = tracks->edges_hz + 3 * template, *taper = grid->taper, *hz = grid->frequencies_hz;
    const float start_hz = edges_hz[0], rise_per_hz = 1 / edges_hz[1], end_hz = edges_hz[2];
    const float rounder = 12582912; /* adding 1.5 * 2^23 drops the fraction */
    for (int64_t k = 0; k < grid->bins; k++) {
        const float fades = smooth_step((hz[k] - start_hz) * rise_per_hz) * smooth_step(end_hz - hz[k]);
        const float height = re[k] * taper[k] * fades;
        const cfloat turn = turned_back(im[k] - ((im[k] + rounder) - rounder));
        re[k] = height * turn.re, im[k] = height * turn.im;
    }
}
