/* The frequency-bin test: a trigger's SNR from below each edge, less its share, made independent of the others. */
#include "cones.h"
#include "series.h"

/* Keeps the covariance of very narrow bins positive. */
static const double ROUNDING_VARIANCE = 1e-5;
/* A smaller loss to holes would not show in the bins below an SNR of 1000. The gain keeps a wholly lost template's. */
static const float LEAST_LOSS = 5e-4, LEAST_GAIN = 1e-7;

INLINE float window_at(const Edge *edge, int64_t bin) {
    return bin < edge->first ? 1 : bin < edge->first + CUT_BINS ? edge->window[bin - edge->first] : 0;
}

/* Each frequency's share of the template's power. */
INLINE void power_shares(const Filter *filter, int detector, float *shares) {
    const int64_t bins = filter->grid.bins;
    const float norm = 1 / (filter->shape->sigma[detector] * filter->shape->sigma[detector]);
    for (int64_t k = 0; k < bins; k++)
        shares[k] = filter->shape->squares[k] * filter->powers[detector * bins + k] * norm;
    AT(shares + bins) = (floats){0};
}

/* Turn those into shares of what the holes leave, from each cell's gain, and return their sum before that. */
static float keep_only(const Filter *filter, const float *gains, float *shares) {
    for (int cell = 0; cell < TRACK_CELLS; cell++)
        for (int64_t k = first_bin_of(filter, cell), end = first_bin_of(filter, cell + 1); k < end; k++)
            shares[k] *= gains[cell] + LEAST_GAIN;
    const float kept = sum_between(shares, 0, filter->grid.bins), scale = 1 / kept;
    for (int64_t k = 0; k < filter->grid.bins; k++) shares[k] *= scale;
    return kept;
}

/* Bins of equal power. */
static void place_edges(const Filter *filter, const float *shares, Edge *edges, float *factor) {
    const int64_t bins = filter->grid.bins, count = filter->edge_count;
    float whole[MOST_EDGES];
    double below = 0;
    for (int64_t i = 0, k = 0; i < count; i++) {
        const double wanted = (i + 1.0) / (count + 1);
        for (float block; k + 2 * WIDTH < bins && below + (block = sum_of(AT(shares + k))) < wanted; k += WIDTH)
            below += block;
        for (; k + CUT_BINS < bins && below + shares[k] < wanted; k++) below += shares[k];
        const float edge_bin = k - 0.5 + LESSER((wanted - below) / GREATER(shares[k], 1e-20f), 1);
        Edge *edge = edges + i;
        edge->first = GREATER((int64_t)(edge_bin - BINS_PER_HZ / 2) + 1, 0);
        edge->share = whole[i] = below - sum_between(shares, edge->first, k);
        for (int n = 0; n < CUT_BINS; n++) {
            edge->window[n] = smooth_step((edge_bin - (edge->first + n)) / BINS_PER_HZ + 0.5f);
            edge->share += edge->window[n] * shares[edge->first + n];
        }
        edge->signal_share = (cfloat){edge->share, 0};
        for (int64_t j = 0; j <= i; j++) {
            double covariance = whole[j] - (double)edge->share * edges[j].share + (i == j ? ROUNDING_VARIANCE : 0);
            for (int64_t n = 0, bin = edges[j].first; n < CUT_BINS; n++, bin++)
                covariance += shares[bin] * edges[j].window[n] * window_at(edge, bin);
            for (int64_t n = 0; n < j; n++) covariance -= (double)factor[i * count + n] * factor[j * count + n];
            factor[i * count + j] =
                i == j ? sqrt(GREATER(covariance, ROUNDING_VARIANCE)) : covariance / factor[j * count + j];
        }
    }
}

/* The ringing at a gap's ends moves some of a signal's SNR across the edges. It is left out where it would outweigh
 * what is kept. */
static void add_ringing(const Filter *filter, const Passage *passage, double time_s, float kept, Edge *edges) {
    cfloat ripples[TRACK_CELLS], below[TRACK_CELLS + 1] = {{0, 0}};
    make_ripples(passage, time_s, ripples);
    for (int cell = 0; cell < TRACK_CELLS; cell++) {
        const float share = passage->shares[cell] / kept;
        below[cell + 1].re = below[cell].re + share * ripples[cell].re;
        below[cell + 1].im = below[cell].im + share * ripples[cell].im;
    }
    if (power(below[TRACK_CELLS]) > 0.25f) return;
    const cfloat total = {1 + below[TRACK_CELLS].re, below[TRACK_CELLS].im};
    const cfloat inverse = {total.re / power(total), -total.im / power(total)};
    for (int64_t i = 0, cell = 0; i < filter->edge_count; i++) {
        float bin = edges[i].first;
        for (int n = 0; n < CUT_BINS; n++) bin += edges[i].window[n];
        while (cell + 1 < TRACK_CELLS && first_bin_of(filter, cell + 1) <= bin) cell++;
        const float first = first_bin_of(filter, cell), width = first_bin_of(filter, cell + 1) - first;
        const float part = LESSER(GREATER(bin - first, 0) / GREATER(width, 1), 1);
        const cfloat moved = {below[cell].re + part * (below[cell + 1].re - below[cell].re),
                              below[cell].im + part * (below[cell + 1].im - below[cell].im)};
        edges[i].signal_share = times((cfloat){edges[i].share + moved.re, moved.im}, inverse);
    }
}

/* The bins of the template in hand, as the holes leave it at a sample. */
static const Bins *bins_at(const Filter *filter, int detector, int64_t trial, int64_t sample) {
    float shares[LONGEST_SEGMENT + PADDING], gains[TRACK_CELLS];
    if (has_holes(filter->holes, detector, trial)) {
        const Passage passage = passage_of(filter, detector, trial);
        if (kept_share(&passage, time_of(filter, sample), gains) < 1 - LEAST_LOSS) {
            Bins *bins = &filter->shape->bins_with_holes;
            power_shares(filter, detector, shares);
            const float kept = keep_only(filter, gains, shares);
            place_edges(filter, shares, bins->edges, bins->factor);
            add_ringing(filter, &passage, time_of(filter, sample), kept, bins->edges);
            return bins;
        }
    }
    Bins *bins = filter->shape->bins + detector;
    if (!bins->is_placed) {
        power_shares(filter, detector, shares);
        place_edges(filter, shares, bins->edges, bins->factor);
        bins->is_placed = 1;
    }
    return bins;
}

INLINE const float *segment_spectrum(const Filter *filter, int64_t start) {
    const int64_t bins = filter->grid.bins, slot = (uint64_t)start * 0x9e3779b97f4a7c15 >> 57;
    float *spectrum = filter->segment_spectra + slot * 2 * bins;
    if (filter->segment_keys[slot] == start) return spectrum;
    cfloat *values = filter->shape->transformed;
    inverse_fft_into(filter->fft, filter->series + start, values);
    for (int64_t k = 0; k < bins; k++) {
        const cfloat value = values[-(filter->grid.first_bin + k) & (bins - 1)];
        spectrum[k] = value.re, spectrum[bins + k] = value.im;
    }
    filter->segment_keys[slot] = start;
    return spectrum;
}

/* What each frequency adds to the SNR at a sample of the trigger grid. */
static void split_snr(const Filter *filter, int detector, int64_t trial, int64_t sample,
                      float *restrict re, float *restrict im) {
    enum { RUN = 64 };
    const int64_t bins = filter->grid.bins, step = bins / 8, period = bins * UPSAMPLING;
    const int64_t time = filter->trial_starts[trial] * UPSAMPLING + sample;
    const int64_t start = (time / UPSAMPLING + step / 2) / step * step - bins / 2, offset = time - start * UPSAMPLING;
    const float *spectrum = segment_spectrum(filter, detector * filter->series_length + start);
    const float scale = 1 / (filter->shape->sigma[detector] * bins * sqrtf(share_at(filter, detector, trial, sample)));
    const float *ratio_re = filter->shape->re, *ratio_im = filter->shape->im;
    /* The time's phase factor is a short table times one factor for each run of bins. */
    float turn_re[RUN + LONGEST_SEGMENT / RUN], turn_im[RUN + LONGEST_SEGMENT / RUN];
    for (int i = 0; i < RUN + bins / RUN; i++) {
        const int32_t bin = i < RUN ? i : filter->grid.first_bin + (i - RUN) * RUN;
        const cfloat turn = turned_back(0.5f - (float)((bin * (int32_t)offset + period / 2) & (period - 1)) / period);
        turn_re[i] = turn.re, turn_im[i] = turn.im;
    }
    for (int64_t first = 0; first < bins; first += RUN) {
        const cfloat of_run = {turn_re[RUN + first / RUN] * scale, turn_im[RUN + first / RUN] * scale};
        for (int64_t i = 0, k = first; i < RUN; i++, k++) {
            const cfloat filtered =
                times((cfloat){spectrum[k], spectrum[bins + k]}, (cfloat){ratio_re[k], ratio_im[k]});
            const cfloat term = times(filtered, times((cfloat){turn_re[i], turn_im[i]}, of_run));
            re[k] = term.re, im[k] = term.im;
        }
    }
}

/* One part, real or imaginary, of the SNR below each edge. Returns that of the whole. */
static float sum_below(const float *terms, int64_t bins, int64_t count, const Edge *edges, float *below) {
    float sum = 0;
    for (int64_t i = 0; i < count; i++) {
        below[i] = sum += sum_between(terms, i ? edges[i - 1].first : 0, edges[i].first);
        for (int n = 0; n < CUT_BINS; n++) below[i] += terms[edges[i].first + n] * edges[i].window[n];
    }
    return sum + sum_between(terms, edges[count - 1].first, bins);
}

static void residuals_at(const Filter *filter, int detector, int64_t trial, int64_t sample, cfloat *residuals) {
    float re[LONGEST_SEGMENT + PADDING] __attribute__((aligned(64))),
        im[LONGEST_SEGMENT + PADDING] __attribute__((aligned(64))), below_re[MOST_EDGES], below_im[MOST_EDGES];
    const Bins *bins = bins_at(filter, detector, trial, sample);
    const int64_t count = filter->edge_count;
    split_snr(filter, detector, trial, sample, re, im);
    AT(re + filter->grid.bins) = AT(im + filter->grid.bins) = (floats){0};
    const cfloat snr = {sum_below(re, filter->grid.bins, count, bins->edges, below_re),
                        sum_below(im, filter->grid.bins, count, bins->edges, below_im)};
    for (int64_t i = 0; i < count; i++) {
        const float *factor = bins->factor + i * count;
        const cfloat expected = times(bins->edges[i].signal_share, snr);
        cfloat excess = {below_re[i] - expected.re, below_im[i] - expected.im};
        for (int64_t j = 0; j < i; j++)
            excess.re -= factor[j] * residuals[j].re, excess.im -= factor[j] * residuals[j].im;
        residuals[i] = (cfloat){excess.re / factor[i], excess.im / factor[i]};
    }
}

float single_chisq(const Filter *filter, int detector, int64_t trial, int64_t sample) {
    cfloat residuals[MOST_EDGES];
    residuals_at(filter, detector, trial, sample, residuals);
    float sum = 0;
    for (int64_t i = 0; i < filter->edge_count; i++) sum += power(residuals[i]);
    return sum / (2 * filter->edge_count);
}

void bin_residuals(const Filter *filter, int64_t count, const int64_t *templates, const int64_t *trials,
                   const int64_t *samples, cfloat *out) {
    enum { REMEMBERED = 16 }; /* a peak's neighbours in time mostly arrive at the same samples */
    const int64_t detectors = filter->detectors, edge_count = filter->edge_count;
    for (int64_t i = 0, first = 0; i < count * detectors; i++) {
        if (i == 0 || templates[i] != templates[first]) shape_template(filter, templates[first = i]);
        const int64_t earliest = GREATER(first, i - REMEMBERED * detectors);
        int64_t same = i - detectors;
        while (same >= earliest && (trials[same] != trials[i] || samples[same] != samples[i])) same -= detectors;
        if (same >= earliest) memcpy(out + i * edge_count, out + same * edge_count, edge_count * sizeof *out);
        else residuals_at(filter, i % detectors, trials[i], samples[i], out + i * edge_count);
    }
}

INLINE void sum_in_bins(const float *values, const int64_t *edges, float *sums) {
    for (int bin = 0; bin < CONE_BINS; bin++) {
        float sum = 0;
        for (int64_t k = edges[bin]; k < edges[bin + 1]; k++) sum += values[k];
        sums[bin] = sum;
    }
}

void split_into_bins(const Filter *filter, const int64_t *edges, int64_t count, const int64_t *templates,
                     const int64_t *trials, const int64_t *samples, const int64_t *follows_holes, float *terms,
                     float *shares) {
    float re[LONGEST_SEGMENT + PADDING] __attribute__((aligned(64))),
        im[LONGEST_SEGMENT + PADDING] __attribute__((aligned(64)));
    const int64_t detectors = filter->detectors;
    for (int64_t i = 0; i < count * detectors; i++, terms += 2 * CONE_BINS) {
        if (i == 0 || templates[i] != templates[i - 1]) {
            shape_template(filter, templates[i]);
            for (int d = 0; d < detectors; d++) {
                power_shares(filter, d, re);
                if (follows_holes[templates[i]]) {
                    float gains[TRACK_CELLS];
                    const Passage passage = passage_of(filter, d, trials[i + d]);
                    kept_share(&passage, time_of(filter, samples[i + d]), gains);
                    keep_only(filter, gains, re);
                }
                sum_in_bins(re, edges, shares + (templates[i] * detectors + d) * CONE_BINS);
            }
        }
        split_snr(filter, i % detectors, trials[i], samples[i], re, im);
        sum_in_bins(re, edges, terms), sum_in_bins(im, edges, terms + CONE_BINS);
    }
}
