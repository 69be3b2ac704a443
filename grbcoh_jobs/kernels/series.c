/* Loops over one detector's SNR series. */
#include <string.h>

#include "series.h"

KERNEL void interpolate_snr(const Series *series, int64_t count, const int64_t *trials, const int64_t *samples,
                            cfloat *out) {
    for (int64_t i = 0; i < count; i++) out[i] = snr_at(series, trials[i], samples[i]);
}

INLINE void mark_around(const Series *series, int64_t trial, int64_t sample) {
    int64_t first = sample - series->reach, last = sample + series->reach;
    if (last < 0 || first >= series->trial_samples) return;
    if (first < 0) first = 0;
    if (last >= series->trial_samples) last = series->trial_samples - 1;
    for (int64_t cell = first / CELL; cell <= last / CELL; cell++)
        series->loud_cells[trial * series->words + cell / 64] |= (uint64_t)1 << (cell % 64);
}

/* Flag the cells of geocentre time in which this detector can reach fine_power for some sky point.
 * Only the neighbours of stored samples that reach coarse_power are interpolated. */
KERNEL void mark_loud_cells(const Series *series, int64_t first_trial, int64_t end_trial, float coarse_power,
                            float fine_power) {
    enum { GROUP = 32 };
    const int64_t upsampling = 1 << series->log2_upsampling, margin = series->reach / upsampling + 2;
    for (int64_t trial = first_trial; trial < end_trial; trial++) {
        memset(series->loud_cells + trial * series->words, 0, series->words * sizeof(uint64_t));
        const cfloat *snr = series->snr + series->trial_start[trial];
        int64_t examined_to = INT64_MIN;
        for (int64_t group = -margin; group < series->trial_samples / upsampling + margin; group += GROUP) {
            ivec loud = {0};
            for (int i = 0; i < GROUP; i += 4) {
                vec squares = LOAD(snr + group + i) * LOAD(snr + group + i);
                loud |= squares + SWAP_PARTS(squares) >= coarse_power;
            }
            if (!ANY(loud)) continue;
            for (int64_t n = group; n < group + GROUP; n++) {
                if (power(snr[n]) < coarse_power) continue;
                int64_t sample = (n - 1) * upsampling + 1;
                if (sample < examined_to) sample = examined_to;
                for (examined_to = (n + 1) * upsampling; sample < examined_to; sample++)
                    if (power(snr_at(series, trial, sample)) >= fine_power) mark_around(series, trial, sample);
            }
        }
    }
}
