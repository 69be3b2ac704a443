/* The scan: every template's SNR in the low band, coarsely, as the greatest power in each cell of time. */
#ifndef GRBCOH_SCAN_H
#define GRBCOH_SCAN_H

#include "simd.h"

enum { TILE = 32 }; /* trials that are transformed together, one in each lane */
enum { LONGEST = 1024 }; /* of the two sizes of block; the other is half that */

/* A slab is one FFT block of every trial, at the same place in each. Slides never join two slabs. */
typedef struct {
    int16_t *spectra;          /* [slab][detector][trials / TILE][size][2][TILE] */
    float *units;              /* [slab][detector][trials]: the power of one count in a map, for a ratio of 1 */
    const int32_t *twiddles;   /* [size][2] */
    const int32_t *first_cells; /* [slab]: of its map, counted from the trial's start */
    int64_t size, slabs, detectors;
    int64_t used_trials, trials;            /* the second is rounded up to a multiple of TILE */
    int64_t skipped_cells, cells;           /* of a block: those before the map, and those in it */
    int64_t centre_bin;                     /* moved to 0, so that neighbouring samples are in phase */
    double full_scale;                      /* the most that a sample can reach; midpoints clip above 2^14 */
} Scan;

/* Where a bin lies in a tile, so that the first pass reads straight through. */
INLINE int64_t position_of(int64_t bin, int64_t size) { return (bin % 8 * 8 + bin / 8 % 8) * (size / 64) + bin / 64; }

INLINE int16_t *tile_of(const Scan *scan, int64_t slab, int64_t detector, int64_t trial) {
    const int64_t tile = ((slab * scan->detectors + detector) * scan->trials + trial) / TILE;
    return scan->spectra + tile * scan->size * 2 * TILE + trial % TILE;
}

/* Fill the maps, [template][detector][trials / SHORT_WIDTH][cells][SHORT_WIDTH], of one slab. */
void scan_slab(const Scan *scan, int64_t slab, int64_t templates, const int32_t *ratios, const float *midpoint_gains,
               uint16_t *maps);

#endif
