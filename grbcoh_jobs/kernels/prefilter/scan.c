/* Short inverse FFTs in 16 bits. A block is scaled by the sum of its magnitudes, which no partial sum can exceed. */
#include "scan.h"

#include "shorts.h"

typedef struct { shorts re, im; } cshorts;

INLINE cshorts add(cshorts a, cshorts b) { return (cshorts){a.re + b.re, a.im + b.im}; }
INLINE cshorts subtract(cshorts a, cshorts b) { return (cshorts){a.re - b.re, a.im - b.im}; }
INLINE cshorts add_i(cshorts a, cshorts b) { return (cshorts){a.re - b.im, a.im + b.re}; }
INLINE cshorts subtract_i(cshorts a, cshorts b) { return (cshorts){a.re + b.im, a.im - b.re}; }

INLINE cshorts turned(cshorts a, const int32_t *parts) {
    const shorts re = from_doubled(parts[0]), im = from_doubled(parts[1]);
    return (cshorts){product(a.re, re) - product(a.im, im), product(a.re, im) + product(a.im, re)};
}

INLINE cshorts turned_an_eighth(cshorts a) {
    const shorts root_half = from_doubled(doubled(23170)), re = product(a.re, root_half), im = product(a.im, root_half);
    return (cshorts){re - im, re + im};
}

INLINE void transform_4(cshorts *x, int step) {
    const cshorts a = add(x[0], x[2 * step]), b = subtract(x[0], x[2 * step]);
    const cshorts c = add(x[step], x[3 * step]), d = subtract(x[step], x[3 * step]);
    x[0] = add(a, c), x[step] = add_i(b, d), x[2 * step] = subtract(a, c), x[3 * step] = subtract_i(b, d);
}

INLINE void transform_8(cshorts *x) {
    transform_4(x, 2), transform_4(x + 1, 2);
    const cshorts even[] = {x[0], x[2], x[4], x[6]},
                  odd[] = {x[1], turned_an_eighth(x[3]), x[5], turned_an_eighth(x[7])};
    UNROLLED for (int n = 0; n < 2; n++) {
        x[n] = add(even[n], odd[n]), x[n + 4] = subtract(even[n], odd[n]);
        x[n + 2] = add_i(even[n + 2], odd[n + 2]), x[n + 6] = subtract_i(even[n + 2], odd[n + 2]);
    }
}

INLINE void transform_8_products(const int16_t *data, const int32_t *ratio, const int step, cshorts *x) {
    UNROLLED for (int k = 0; k < 8; k++) {
        const int16_t *bin = data + 2 * SHORT_WIDTH * step * k;
        x[k] = turned((cshorts){SHORTS_AT(bin), SHORTS_AT(bin + SHORT_WIDTH)}, ratio + 2 * 64 * step * k);
    }
    transform_8(x);
}

/* The transform of every eighth bin, from `first` on. */
INLINE void transform_eighth(const int size, const int32_t *twiddles, const int16_t *data, const int32_t *ratio,
                             int first, cshorts *out) {
    const int radix = size / 64;
    cshorts x[8];
    for (int part = 0; part < 8; part++) {
        const int16_t *bins = data + 2 * SHORT_WIDTH * position_of(first + 8 * part, size);
        const int32_t *factors = ratio + 2 * (first + 8 * part);
        cshorts *line = out + part * radix;
        transform_8_products(bins, factors, radix / 8, x);
        UNROLLED for (int n = 0; n < 8; n++) line[n] = x[n];
        if (radix == 8) continue;
        transform_8_products(bins + 2 * SHORT_WIDTH, factors + 2 * 64, 2, x);
        UNROLLED for (int n = 0; n < 8; n++) {
            const cshorts even = line[n], odd = n % 4 ? turned(x[n], twiddles + 2 * 64 * n) : x[n];
            line[n] = n == 4 ? add_i(even, odd) : add(even, odd);
            line[n + 8] = n == 4 ? subtract_i(even, odd) : subtract(even, odd);
        }
    }
    for (int n = 0; n < radix; n++) {
        x[0] = out[n];
        UNROLLED for (int k = 1; k < 8; k++) x[k] = turned(out[n + k * radix], twiddles + 2 * 8 * k * n);
        transform_8(x);
        UNROLLED for (int k = 0; k < 8; k++) out[n + k * radix] = x[k];
    }
}

/* Samples n, n + size / 8 and so on. */
INLINE void join_eighths(const int size, const int32_t *twiddles, const cshorts *eighths, int n, cshorts *x) {
    x[0] = eighths[n];
    UNROLLED for (int k = 1; k < 8; k++) x[k] = turned(eighths[n + k * (size / 8 + 1)], twiddles + 2 * k * n);
    transform_8(x);
}

INLINE shorts power_of(cshorts z) { return unsigned_sum(product(z.re, z.re), product(z.im, z.im)); }
INLINE shorts power_of_sum(cshorts a, cshorts b) {
    return power_of((cshorts){clipped_sum(a.re, b.re), clipped_sum(a.im, b.im)});
}

/* A cell holds two samples, and the midpoint before each, which is guessed from the sum of its neighbours. */
INLINE void scan_tile(const int size, const Scan *scan, const int16_t *data, const int32_t *ratio,
                       float midpoint_gain, uint16_t *map) {
    cshorts eighths[LONGEST_BLOCK + 8] __attribute__((aligned(64))), before[8], first[8], second[8];
    const int32_t *twiddles = scan->twiddles;
    const int64_t skipped_cells = scan->skipped_cells, cells = scan->cells;
    const shorts gain = from_doubled(doubled(65535 * LESSER(midpoint_gain, 1)));
    for (int k = 0; k < 8; k++) transform_eighth(size, twiddles, data, ratio, k, eighths + k * (size / 8 + 1));
    join_eighths(size, twiddles, eighths, size / 8 - 1, second);
    UNROLLED for (int k = 0; k < 8; k++) before[k] = second[(k + 7) % 8];
    for (int n = 0; n < size / 8; n += 2) {
        join_eighths(size, twiddles, eighths, n, first), join_eighths(size, twiddles, eighths, n + 1, second);
        UNROLLED for (int k = 0; k < 8; k++) {
            const int64_t cell = (n + k * size / 8) / 2 - skipped_cells;
            if ((uint64_t)cell < (uint64_t)cells) {
                const shorts between =
                    unsigned_greater(power_of_sum(before[k], first[k]), power_of_sum(first[k], second[k]));
                const shorts sampled = unsigned_greater(power_of(first[k]), power_of(second[k]));
                SHORTS_AT(map + cell * SHORT_WIDTH) = unsigned_greater(unsigned_product(between, gain), sampled);
            }
            before[k] = second[k];
        }
    }
}

void scan_block(const Scan *scan, int64_t block, int64_t templates, const int32_t *ratios, const float *midpoint_gains,
                uint16_t *maps) {
    for (int64_t d = 0; d < scan->detectors; d++)
        for (int64_t trial = 0; is_scanned(scan, d) && trial < scan->used_trials; trial += SHORT_WIDTH)
            for (int64_t template = 0; template < templates; template++) {
                const int16_t *data = tile_of(scan, block, d, trial);
                const int32_t *ratio = ratios + template * scan->size * 2;
                const int64_t pair = template * scan->detectors + d;
                uint16_t *map = maps + (pair * scan->trials + trial) * scan->cells;
                if (scan->size == LONGEST_BLOCK) scan_tile(LONGEST_BLOCK, scan, data, ratio, midpoint_gains[pair], map);
                else scan_tile(LONGEST_BLOCK / 2, scan, data, ratio, midpoint_gains[pair], map);
            }
}
