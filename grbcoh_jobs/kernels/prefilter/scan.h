/* The scan: every template's SNR in the low band, coarsely, as the greatest power in each cell of time. */
#pragma once

#include "simd.h"

/* Where a bin lies in a tile, so that the first pass reads straight through. */
INLINE int64_t position_of(int64_t bin, int64_t size) { return (bin % 8 * 8 + bin / 8 % 8) * (size / 64) + bin / 64; }

INLINE int is_scanned(const Scan *scan, int64_t detector) { return !(scan->unscanned >> detector & 1); }

/* Of one vector of trials, as [bin][real or imaginary][SHORT_WIDTH]. */
INLINE int16_t *tile_of(const Scan *scan, int64_t block, int64_t detector, int64_t trial) {
    return scan->spectra + ((block * scan->detectors + detector) * scan->trials + trial) * scan->size * 2;
}

/* Fill the maps, [template][detector][trials / SHORT_WIDTH][cells][SHORT_WIDTH], of one block. */
void scan_block(const Scan *scan, int64_t block, int64_t templates, const int32_t *ratios, const float *midpoint_gains,
               uint16_t *maps);
