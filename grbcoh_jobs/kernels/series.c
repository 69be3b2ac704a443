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
    const int64_t upsampling = 1 << series->log2_upsampling, margin = series->reach / upsampling + 2;
    for (int64_t trial = first_trial; trial < end_trial; trial++) {
        memset(series->loud_cells + trial * series->words, 0, series->words * sizeof(uint64_t));
        const cfloat *snr = series->snr + series->trial_start[trial];
        int64_t examined_to = INT64_MIN;
        const int64_t start = series->trial_start[trial], end = start + series->trial_samples / upsampling;
        const uint8_t *first_flag = series->loud_runs + (start - margin) / LANES;
        const uint8_t *end_flag = series->loud_runs + (end + margin) / LANES + 1;
        for (const uint8_t *flag = first_flag; (flag = memchr(flag, 1, end_flag - flag)); flag++)
            for (int near = -2; near <= 2; near++)
                __builtin_prefetch(series->snr + (flag - series->loud_runs + near) * LANES);
        for (const uint8_t *flag = first_flag; (flag = memchr(flag, 1, end_flag - flag)); flag++) {
            const int64_t run = (flag - series->loud_runs) * LANES - start;
            for (int64_t n = run; n < run + LANES; n++) {
                if (power(snr[n]) < coarse_power) continue;
                int64_t sample = (n - 1) * upsampling + 1;
                if (sample < examined_to) sample = examined_to;
                for (examined_to = (n + 1) * upsampling; sample < examined_to; sample++)
                    if (power(snr_at(series, trial, sample)) >= fine_power) mark_around(series, trial, sample);
            }
        }
    }
}
