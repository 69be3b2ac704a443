/* One detector's SNR series, held at the filter's low rate and read on the finer trigger grid. */
#ifndef GRBCOH_SERIES_H
#define GRBCOH_SERIES_H

#include "simd.h"

/* These and the structures below are mirrored in __init__.py. */
enum { SERIES_TAPS = 32, DELAY_TAPS = 4, CELL = 16, MAX_DETECTORS = 6 };

typedef struct {
    const cfloat *snr;
    const int64_t *trial_start; /* index in snr of each trial's first sample */
    const cfloat *taps;         /* [2^log2_upsampling][SERIES_TAPS], conjugated */
    uint64_t *loud_cells;       /* [trial][words]: a bit for each CELL trigger-grid samples */
    const uint8_t *loud_runs;   /* for each LANES samples of snr, whether the filter found one loud */
    int64_t words;
    int64_t trial_samples;      /* on the trigger grid */
    int64_t log2_upsampling;
    int64_t reach;              /* trigger-grid samples by which a sky point can move the arrival time */
} Series;

INLINE cfloat snr_at(const Series *series, int64_t trial, int64_t sample) {
    const cfloat *before = series->snr + series->trial_start[trial] + (sample >> series->log2_upsampling);
    int64_t phase = sample & ((1 << series->log2_upsampling) - 1);
    if (phase == 0) return *before;
    return conjugate_dot(before - (SERIES_TAPS / 2 - 1), series->taps + phase * SERIES_TAPS, SERIES_TAPS);
}

#endif
