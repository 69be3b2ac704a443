#include "series.h"

int64_t shape_bytes(void) { return sizeof(Shape); }

void shape_template(const Filter *filter, int64_t template) {
    Shape *shape = filter->shape;
    const int64_t bins = filter->grid.bins;
    make_ratio(&filter->tracks, &filter->grid, template, shape->re, shape->im);
    for (int64_t k = 0; k < bins; k++) shape->squares[k] = shape->re[k] * shape->re[k] + shape->im[k] * shape->im[k];
    for (int d = 0; d < filter->detectors; d++)
        shape->sigma[d] = sqrtf(dot(shape->squares, filter->powers + d * bins, bins)), shape->bins[d].is_placed = 0;
    shape->template = template, shape->has_track = 0;
}

static void follow_template(const Filter *filter) {
    Shape *shape = filter->shape;
    const int64_t bins = filter->grid.bins;
    const float *cycles = filter->tracks.cycles + shape->template * filter->tracks.knots;
    float leads_s[TRACK_CELLS + 1], powers[LONGEST_SEGMENT + PADDING];
    int first = TRACK_CELLS - 1, end = 1;
    for (int d = 0; d < filter->detectors; d++) {
        const float norm = 1 / (shape->sigma[d] * shape->sigma[d]);
        for (int64_t k = 0; k < bins; k++) powers[k] = shape->squares[k] * filter->powers[d * bins + k] * norm;
        AT(powers + bins) = (floats){0};
        for (int cell = 0; cell < TRACK_CELLS; cell++) {
            const float share = sum_between(powers, first_bin_of(filter, cell), first_bin_of(filter, cell + 1));
            shape->cell_shares[d][cell] = share;
            if (share > 1e-7f) first = LESSER(first, cell), end = GREATER(end, cell + 1);
        }
    }
    for (int edge = 0; edge <= TRACK_CELLS; edge++) {
        const float *at_knots = cycles + filter->slope_knots[edge], *weights = filter->slope_weights + 4 * edge;
        leads_s[edge] = filter->reference_leads_s[edge];
        for (int n = 1; n < 4; n++) leads_s[edge] += weights[n] * (at_knots[n] - at_knots[0]);
    }
    make_track(filter->holes, leads_s, first, end, &shape->track);
    shape->has_track = 1, shape->track_generation++;
}

Passage passage_of(const Filter *filter, int detector, int64_t trial) {
    if (!filter->shape->has_track) follow_template(filter);
    return (Passage){filter->holes, &filter->shape->track, filter->shape->cell_shares[detector], detector, trial};
}

INLINE float share_at_node(const Filter *filter, int detector, int64_t trial, int64_t place) {
    const Passage passage = passage_of(filter, detector, trial);
    const int64_t key = place * MAX_DETECTORS + detector, generation = filter->shape->track_generation;
    Node *node = filter->shape->nodes + ((key + 67 * trial) & (CACHED_NODES - 1));
    if (node->generation != generation || node->trial != trial || node->key != key) {
        const float share = counted_share(&passage, time_of(filter, place * NODE_SAMPLES * UPSAMPLING));
        *node = (Node){generation, trial, key, share};
    }
    return node->share;
}

float share_at(const Filter *filter, int detector, int64_t trial, int64_t sample) {
    if (!has_holes(filter->holes, detector, trial)) return 1;
    const int64_t step = NODE_SAMPLES * UPSAMPLING, past = sample & (step - 1), place = (sample - past) / step;
    const float before = share_at_node(filter, detector, trial, place);
    return before + (share_at_node(filter, detector, trial, place + 1) - before) * past / step;
}

/* Normalise SNRs that lie `stride` samples of the trigger grid apart. */
INLINE void normalise(const Filter *filter, int detector, int64_t trial, int64_t first, int64_t stride, int64_t count,
                      float *re, float *im) {
    if (!has_holes(filter->holes, detector, trial)) return;
    const int64_t step = NODE_SAMPLES * UPSAMPLING;
    for (int64_t i = 0, start = first & -step; i < count; start += step) {
        const float before = share_at_node(filter, detector, trial, start / step);
        const float slope = (share_at_node(filter, detector, trial, start / step + 1) - before) / step;
        const int32_t end = LESSER(count, (start + step - first + stride - 1) / stride), past = first - start;
        if (before != 1 || slope != 0)
            for (int32_t n = i; n < end; n++) {
                const float gain = 1 / sqrtf(before + slope * (past + n * (int32_t)stride));
                re[n] *= gain, im[n] *= gain;
            }
        i = end;
    }
}

/* The ratio's impulse response, or with `weights` that of its product with them. */
INLINE const cfloat *impulse_response(const Filter *filter, const float *weights) {
    Shape *shape = filter->shape;
    const int64_t bins = filter->grid.bins, wrap = bins - (filter->grid.first_bin & (bins - 1));
    for (int part = 0; part < 2; part++) {
        cfloat *restrict out = shape->transformed + (part ? -wrap : bins - wrap);
        for (int64_t k = part ? wrap : 0; k < (part ? bins : wrap); k++) {
            const float weight = weights ? weights[k] : 1;
            out[k].re = shape->re[k] * weight, out[k].im = shape->im[k] * weight;
        }
    }
    inverse_fft(filter->fft, shape->transformed);
    return shape->transformed;
}

/* Choose the taps that leave out no more than `tail_powers`, in whole blocks. */
static void trim_taps(const Filter *filter) {
    enum { BLOCK = 16 };
    const int64_t bins = filter->grid.bins, blocks = bins / BLOCK;
    const float *response = (const float *)impulse_response(filter, filter->tail_weights);
    float energies[LONGEST_SEGMENT / BLOCK], least_sigma = INFINITY;
    for (int64_t block = 0; block < blocks; block++) { /* from the most negative delay */
        const float *values = response + 2 * BLOCK * ((block + blocks / 2) % blocks);
        energies[block] = dot(values, values, 2 * BLOCK);
    }
    for (int d = 0; d < filter->detectors; d++) {
        const float relative = filter->shape->sigma[d] / sqrtf(sum_between(filter->powers + d * bins, 0, bins));
        least_sigma = LESSER(least_sigma, relative);
    }
    float left_out = 0;
    int64_t first = 0, last = blocks - 1;
    for (int precision = EXACT; precision >= ROUGH; precision--) {
        const float allowed = filter->tail_powers[precision] * least_sigma * least_sigma * bins;
        while (first < last && left_out + LESSER(energies[first], energies[last]) <= allowed)
            left_out += energies[first] < energies[last] ? energies[first++] : energies[last--];
        filter->shape->taps[precision] = (last - first + 1) * BLOCK;
        filter->shape->first_tap[precision] = bins / 2 - ((last + 1) * BLOCK - 1);
    }
}

void load_template(const Filter *filter, int64_t template) {
    Shape *shape = filter->shape;
    const int64_t bins = filter->grid.bins;
    shape_template(filter, template);
    trim_taps(filter);
    const cfloat *response = impulse_response(filter, NULL);
    for (int64_t i = 0; i < shape->taps[EXACT]; i++) {
        const cfloat tap = response[-(shape->first_tap[EXACT] + i) & (bins - 1)];
        shape->for_re[2 * i] = shape->for_im[2 * i + 1] = tap.re;
        shape->for_re[2 * i + 1] = -tap.im, shape->for_im[2 * i] = tap.im;
    }
    shape->generation = shape->generation % 0xffffff + 1;
    if (shape->generation == 1) memset(shape->chunks, 0, sizeof shape->chunks);
}

/* Chunks start here, and every CHUNK samples on, so that two of them hold a cell and its neighbours. */
enum { CHUNK_PHASE = 1 };

INLINE const cfloat *chunk_at(const Filter *filter, Precision precision, int detector, int64_t start) {
    Shape *shape = filter->shape;
    const int64_t index = detector * filter->series_length + start,
                  key = (2 * shape->generation + precision) << 38 | index;
    Chunk *chunk = shape->chunks + (index / CHUNK + precision * CACHED_CHUNKS / 2) % CACHED_CHUNKS;
    if (chunk->key == key) return chunk->values;
    const float *series = (const float *)(filter->series + index + shape->first_tap[precision]);
    const int64_t skipped = 2 * (shape->first_tap[precision] - shape->first_tap[EXACT]),
                  end = 2 * shape->taps[precision];
    floats re[CHUNK] = {{0}}, im[CHUNK] = {{0}};
    for (int64_t i = 0; i < end; i += WIDTH) {
        const floats for_re = AT(shape->for_re + skipped + i), for_im = AT(shape->for_im + skipped + i);
        UNROLLED for (int n = 0; n < CHUNK; n++) {
            floats values = AT(series + i + 2 * n);
#ifdef __x86_64__
            __asm__("" : "+v"(values)); /* or it is loaded twice, and most of these loads straddle two cache lines */
#endif
            re[n] += values * for_re, im[n] += values * for_im;
        }
    }
    const float scale = 1 / (shape->sigma[detector] * filter->grid.bins);
    UNROLLED for (int n = 0; n < CHUNK; n++) chunk->values[n] = (cfloat){sum_of(re[n]) * scale, sum_of(im[n]) * scale};
    chunk->key = key;
    return chunk->values;
}

enum { MOST_SAMPLES = LONGEST_WINDOW / UPSAMPLING + UPSAMPLING_TAPS + PADDING };

/* Samples of the series. Whole chunks are stored, so those asked for start at `first`. */
typedef struct {
    float re[MOST_SAMPLES], im[MOST_SAMPLES];
    int64_t first;
} Samples;

/* `first` counts from a trial's start. */
INLINE void read_samples(const Filter *filter, Precision precision, int detector, int64_t trial, int64_t first,
                         int64_t count, Samples *samples) {
    const int64_t start = filter->trial_starts[trial] + first;
    samples->first = (start - CHUNK_PHASE) & (CHUNK - 1);
    for (int64_t i = 0; i < samples->first + count; i += CHUNK) {
        const cfloat *values = chunk_at(filter, precision, detector, start - samples->first + i);
        UNROLLED for (int n = 0; n < CHUNK; n++) samples->re[i + n] = values[n].re, samples->im[i + n] = values[n].im;
    }
    AT(samples->re + samples->first + count) = AT(samples->im + samples->first + count) = (floats){0};
}

INLINE int64_t sample_before(int64_t fine_sample) { return fine_sample >> 2; }

void fetch_between(const Filter *filter, int detector, int64_t trial, int64_t first, int64_t last) {
    const Shape *shape = filter->shape;
    const cfloat *start =
        filter->series + detector * filter->series_length + filter->trial_starts[trial] + shape->first_tap[ROUGH];
    for (int64_t n = sample_before(first) - 8; n < sample_before(last) + shape->taps[ROUGH] + 16; n += 8)
        __builtin_prefetch(start + n, 0, 2);
}

float loudest_between(const Filter *filter, int detector, int64_t trial, int64_t first, int64_t last) {
    Samples samples;
    const int64_t start = sample_before(first) - 1, count = sample_before(last + UPSAMPLING - 1) + 2 - start;
    read_samples(filter, ROUGH, detector, trial, start, count, &samples);
    normalise(filter, detector, trial, start * UPSAMPLING, UPSAMPLING, count, samples.re + samples.first,
              samples.im + samples.first);
    floats most = {0};
    for (int64_t n = 0; n < count - 2; n += WIDTH) {
        floats powers[3];
        UNROLLED for (int i = 0; i < 3; i++) {
            const floats re = AT(samples.re + samples.first + n + i), im = AT(samples.im + samples.first + n + i);
            powers[i] = re * re + im * im;
        }
        const floats rise = powers[1] - powers[0], fall = powers[1] - powers[2];
        const floats to_top =
            select_floats((rise > 0) & (fall > 0), (rise - fall) * (rise - fall) / (8 * (rise + fall)), (floats){0});
        most = greater_floats(select_floats(INTS_AT(LANE_NUMBERS) < (int32_t)(count - 2 - n), powers[1] + to_top, most),
                              most);
    }
    return sqrtf(greatest_of(most));
}

INLINE void store_in_turns(const floats phases[UPSAMPLING], float *out) {
    UNROLLED for (int half = 0; half < 2; half++) {
        const floats even = interleaved(phases[0], phases[2], half), odd = interleaved(phases[1], phases[3], half);
        AT(out + 2 * half * WIDTH) = interleaved(even, odd, 0);
        AT(out + (2 * half + 1) * WIDTH) = interleaved(even, odd, 1);
    }
}

void read_window(const Filter *filter, Precision precision, int detector, int64_t trial, int64_t first, int64_t count,
                 float *re, float *im) {
    Samples coarse;
    float fine_re[UPSAMPLING * MOST_SAMPLES], fine_im[UPSAMPLING * MOST_SAMPLES];
    const int64_t start = sample_before(first), samples = sample_before(first + count - 1) + 1 - start;
    const int taps = precision == EXACT ? UPSAMPLING_TAPS : ROUGH_UPSAMPLING_TAPS, lead = taps / 2 - 1;
    const cfloat *upsampling = filter->upsampling + precision * UPSAMPLING * UPSAMPLING_TAPS;
    read_samples(filter, precision, detector, trial, start - lead, samples + taps - 1, &coarse);
    for (int64_t n = 0; n < samples; n += WIDTH) {
        const float *from_re = coarse.re + coarse.first + n, *from_im = coarse.im + coarse.first + n;
        floats sum_re[UPSAMPLING] = {AT(from_re + lead)}, sum_im[UPSAMPLING] = {AT(from_im + lead)};
        for (int i = 0; i < taps; i++) {
            const floats x = AT(from_re + i), y = AT(from_im + i);
            UNROLLED for (int phase = 1; phase < UPSAMPLING; phase++) {
                const cfloat tap = upsampling[phase * UPSAMPLING_TAPS + i];
                sum_re[phase] += x * tap.re + y * tap.im, sum_im[phase] += y * tap.re - x * tap.im;
            }
        }
        store_in_turns(sum_re, fine_re + n * UPSAMPLING), store_in_turns(sum_im, fine_im + n * UPSAMPLING);
    }
    const int64_t skipped = first - start * UPSAMPLING;
    for (int64_t i = 0; i < count; i += WIDTH)
        AT(re + i) = AT(fine_re + skipped + i), AT(im + i) = AT(fine_im + skipped + i);
    normalise(filter, detector, trial, first, 1, count, re, im);
}

void snr_before(const Filter *filter, int64_t count, const int64_t *templates, int64_t detectors,
                const int64_t *chosen_detectors, const int64_t *trials, const int64_t *samples, int64_t lag_count,
                const int64_t *lags, cfloat *out) {
    float re[LONGEST_WINDOW + PADDING], im[LONGEST_WINDOW + PADDING];
    for (int64_t i = 0; i < count * detectors; i++) {
        if (i == 0 || templates[i] != templates[i - 1]) load_template(filter, templates[i]);
        for (int64_t lag = 0, farthest = -1; lag < lag_count; lag++) {
            if (lags[lag] > farthest) {
                farthest = LESSER(lags[lag_count - 1], lags[lag] + LONGEST_WINDOW - 1);
                read_window(filter, EXACT, chosen_detectors[i % detectors], trials[i], samples[i] - farthest,
                            farthest - lags[lag] + 1, re, im);
            }
            *out++ = (cfloat){re[farthest - lags[lag]], im[farthest - lags[lag]]};
        }
    }
}

void shares_before(const Filter *filter, int64_t count, const int64_t *templates, const int64_t *trials,
                   const int64_t *samples, int64_t lag_count, const int64_t *lags, float *out) {
    for (int64_t i = 0, shaped = -1; i < count * filter->detectors; i++) {
        const int detector = i % filter->detectors;
        if (templates[i] != shaped && has_holes(filter->holes, detector, trials[i]))
            shape_template(filter, shaped = templates[i]);
        for (int64_t lag = 0; lag < lag_count; lag++)
            *out++ = share_at(filter, detector, trials[i], samples[i] - lags[lag]);
    }
}

void cell_factors(const Filter *filter, int64_t template, int64_t detector, int64_t trial, int64_t sample,
                  cfloat *factors) {
    float gains[TRACK_CELLS];
    shape_template(filter, template);
    const Passage passage = passage_of(filter, detector, trial);
    kept_share(&passage, time_of(filter, sample), gains);
    make_ripples(&passage, time_of(filter, sample), factors);
    for (int cell = 0; cell < TRACK_CELLS; cell++) factors[cell].re += gains[cell];
}
