/* What the scan multiplies, in 16 bits: the spectra of a reference's blocks, and each template's ratio. */
#include "filtering/fft.h"
#include "scan.h"
#include "shorts.h"

/* One block's spectrum in the scan's band, as a real and an imaginary part in each word. Returns one count's worth. */
INLINE float quantise_block(const Scan *scan, const Grid *grid, const Transform *fft, int64_t length,
                            const cfloat *block, uint32_t *restrict words) {
    /* The inverse transform has the bins backwards. Its start is repeated after its end, so that they never wrap. */
    cfloat transformed[5 * LONGEST_BLOCK] __attribute__((aligned(64)));
    float magnitudes[LONGEST_BLOCK];
    const int64_t size = scan->size, lowest = -(grid->first_bin + size - 1) & (length - 1);
    inverse_fft_into(fft, block, transformed);
    memcpy(transformed + length, transformed, GREATER(lowest + size - length, 0) * sizeof *transformed);
    const cfloat *restrict bins = transformed + lowest;
    for (int64_t k = 0; k < size; k++) magnitudes[k] = sqrtf(power(bins[k]));
    const float step = GREATER(sum_between(magnitudes, 0, size) / scan->full_scale, 1e-15f), scale = 1 / step;
    for (int64_t k = 0; k < size; k++) {
        const uint32_t re = (int32_t)(bins[k].re * scale + 32768.5f) - 32768,
                       im = (int32_t)(bins[k].im * scale + 32768.5f) - 32768;
        words[k] = (re & 0xffff) | im << 16;
    }
    return step / length;
}

enum { ROW = LONGEST_BLOCK + 16 }; /* so that a column of words does not fall on one cache set */

INLINE void store_column(const uint32_t *words, int64_t count, int16_t *restrict bin) {
    if (count < SHORT_WIDTH) {
        for (int lane = 0; lane < count; lane++)
            bin[lane] = words[lane * ROW], bin[SHORT_WIDTH + lane] = words[lane * ROW] >> 16;
        return;
    }
    uint32_t column[SHORT_WIDTH];
    for (int lane = 0; lane < SHORT_WIDTH; lane += WIDTH)
        AT(column + lane) = gathered((const float *)words + lane * ROW, INTS_AT(LANE_NUMBERS) * ROW);
    for (int lane = 0; lane < SHORT_WIDTH; lane++)
        bin[lane] = column[lane], bin[SHORT_WIDTH + lane] = column[lane] >> 16;
}

/* A block, normalised for the shares kept at nodes `step` samples apart, of which it starts `past` the first. */
INLINE const cfloat *normalised(const cfloat *block, int64_t length, const float *shares, int64_t step, int64_t past,
                                cfloat *restrict out) {
    int is_whole = 1;
    for (int64_t node = past / step; node <= (past + length - 1) / step + 1; node++) is_whole &= shares[node] == 1;
    if (is_whole) return block;
    for (int64_t i = 0, node = past / step; i < length; node++) {
        const int32_t end = LESSER((node + 1) * step - past, length), offset = past - node * step;
        const float slope = (shares[node + 1] - shares[node]) / step;
        for (int32_t n = i; n < end; n++) {
            const float gain = 1 / sqrtf(shares[node] + slope * (offset + n));
            out[n] = (cfloat){block[n].re * gain, block[n].im * gain};
        }
        i = end;
    }
    return out;
}

void fill_tiles(const Scan *scan, const Grid *grid, const Transform *fft, int64_t detector, int64_t series_length,
                const cfloat *series, const int64_t *trial_starts, int64_t nodes, const float *shares,
                int64_t node_step, const int64_t *node_starts) {
    const int64_t size = scan->size, length = fft->size, cell_samples = 2 * length / size;
    uint32_t words[SHORT_WIDTH][ROW];
    cfloat scaled[4 * LONGEST_BLOCK] __attribute__((aligned(64)));
    for (int64_t first = 0; first < scan->used_trials; first += SHORT_WIDTH)
        for (int64_t block = 0; block < scan->blocks; block++) {
            const int64_t count = LESSER(SHORT_WIDTH, scan->used_trials - first);
            const int64_t start = (scan->first_cells[block] - scan->skipped_cells) * cell_samples;
            for (int64_t lane = 0; lane < count; lane++) {
                const cfloat *part = normalised(series + trial_starts[first + lane] + start, length, shares, node_step,
                                                 node_starts[first + lane] + start, scaled);
                const float step = quantise_block(scan, grid, fft, length, part, words[lane]);
                scan->units[(block * scan->detectors + detector) * scan->trials + first + lane] = 32768 * step * step;
            }
            int16_t *tile = tile_of(scan, block, detector, first);
            for (int64_t k = 0; k < size; k++) {
                const int64_t bin = (grid->first_bin + size - 1 - k - scan->centre_bin) & (size - 1);
                store_column(&words[0][k], count, tile + 2 * SHORT_WIDTH * position_of(bin, size));
            }
        }
}

void scan_ratios(const Scan *scan, const Tracks *tracks, const Grid *grid, int64_t rows, const float *weights,
                 int32_t *ratios, float *sums) {
    const int64_t size = scan->size, shift = (grid->first_bin - scan->centre_bin) & (size - 1);
    float re[LONGEST_BLOCK + PADDING], im[LONGEST_BLOCK + PADDING], squares[LONGEST_BLOCK];
    int32_t parts[2 * LONGEST_BLOCK];
    for (int64_t template = 0; template < tracks->templates; template++, ratios += 2 * size, sums += rows + 1) {
        make_ratio(tracks, grid, template, re, im);
        floats most = filled_with(1e-20f);
        for (int64_t k = 0; k < size; k += WIDTH) {
            AT(squares + k) = AT(re + k) * AT(re + k) + AT(im + k) * AT(im + k);
            most = greater_floats(AT(squares + k), most);
        }
        sums[rows] = greatest_of(most);
        for (int64_t row = 0; row < rows; row++) sums[row] = dot(squares, weights + row * size, size);
        const float scale = 32767 / sqrtf(sums[rows]);
        for (int64_t k = 0; k < size; k++)
            parts[2 * k] = doubled(re[k] * scale), parts[2 * k + 1] = doubled(im[k] * scale);
        memcpy(ratios + 2 * shift, parts, 2 * (size - shift) * sizeof *parts);
        memcpy(ratios, parts + 2 * (size - shift), 2 * shift * sizeof *parts);
    }
}
