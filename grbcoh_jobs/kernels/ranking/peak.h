/* Where a row's peaks are looked for, and with what weights. */
#pragma once

#include "sky.h"

/* A cell's first sample. */
INLINE int64_t cell_start(const Rows *rows, int64_t cell) {
    return cell * rows->cell_samples - rows->cell_samples * 3 / 8;
}

/* From a table that is shaped like the rows' `levels`. */
INLINE float value_at(const Rows *rows, const float *table, int64_t detector, int64_t trial, int64_t sample) {
    const int64_t inside = LESSER(GREATER(sample, 0), rows->trial_samples - 1);
    return table[(detector * rows->trials + trial) * rows->steps + inside * rows->steps / rows->trial_samples];
}

INLINE float level_at(const Rows *rows, int64_t detector, int64_t trial, int64_t sample) {
    return rows->is_steady ? 1 : value_at(rows, rows->levels, detector, trial, sample);
}

/* The weights of Eq. (3), without the antenna response. */
INLINE void weigh_detectors(const Filter *filter, const Rows *rows, const int32_t *trials, int64_t sample,
                            Windows *windows) {
    for (int d = 0; d < rows->detectors; d++)
        windows->sigma[d] = filter->shape->sigma[d] * level_at(rows, d, trials[d], sample) *
                            sqrtf(share_at(filter, d, trials[d], sample));
}

/* Of one template's peaks, in order of row, drop those that lie in the sum over a louder one. Returns how many stay. */
int64_t drop_summed(const Rows *rows, const Sky *sky, Peak *peaks, int64_t count);
