/* A template over its reference. */
#include "cones.h"
#include "fft.h"

INLINE void interpolate(const Grid *grid, const float *at_knots, float *out) {
    const int64_t stride = grid->bins + PADDING;
    for (int64_t run = 0; run < grid->runs; run++) {
        const float *knot = at_knots + grid->run_knots[run];
        /* What spills over the end of a run is overwritten by the next. */
        for (int64_t k = grid->run_starts[run]; k < grid->run_starts[run + 1]; k += WIDTH) {
            const float *weight = grid->weights + k;
            AT(out + k) = AT(weight) * knot[0] + AT(weight + stride) * knot[1] + AT(weight + 2 * stride) * knot[2]
                          + AT(weight + 3 * stride) * knot[3];
        }
    }
}

static void mix_harmonics(const Tracks *tracks, const Grid *grid, int64_t template, float *restrict re,
                          float *restrict im) {
    float half_openings[grid->bins + PADDING], turns[grid->bins + PADDING];
    interpolate(grid, tracks->cones + 2 * template * tracks->knots, half_openings);
    interpolate(grid, tracks->cones + (2 * template + 1) * tracks->knots, turns);
    cfloat mixes[HARMONICS];
    memcpy(mixes, tracks->mixes + template * HARMONICS, sizeof mixes);
    for (int64_t bin = 0; bin < grid->bins; bin++) {
        const cfloat turn = turned_by(turns[bin]);
        cfloat sum = {0};
        float sizes[HARMONICS];
        harmonic_sizes(half_openings[bin], sizes);
        UNROLLED for (int k = HARMONICS - 1; k >= 0; k--)
            sum = times(sum, turn), sum.re += sizes[k] * mixes[k].re, sum.im -= sizes[k] * mixes[k].im;
        sum = times(sum, (cfloat){re[bin], im[bin]});
        re[bin] = sum.re, im[bin] = sum.im;
    }
}

void make_ratio(const Tracks *tracks, const Grid *grid, int64_t template, float *restrict re, float *restrict im) {
    interpolate(grid, tracks->gains + template * tracks->knots, re);
    interpolate(grid, tracks->cycles + template * tracks->knots, im);
    const float *edges_hz = tracks->edges_hz + 3 * template, *taper = grid->taper, *hz = grid->frequencies_hz;
    const float start_hz = edges_hz[0], rise_per_hz = 1 / edges_hz[1], end_hz = edges_hz[2];
    const float rounder = 12582912; /* adding 1.5 * 2^23 drops the fraction */
    for (int64_t k = 0; k < grid->bins; k++) {
        const float fades = smooth_step((hz[k] - start_hz) * rise_per_hz) * smooth_step(end_hz - hz[k]);
        const float height = re[k] * taper[k] * fades;
        const cfloat turn = turned_back(im[k] - ((im[k] + rounder) - rounder));
        re[k] = height * turn.re, im[k] = height * turn.im;
    }
    if (tracks->is_mixed) mix_harmonics(tracks, grid, template, re, im);
}

/* The top of a parabola through the greatest power and its neighbours. */
INLINE float peak_power(const cfloat *series, int64_t samples) {
    int64_t top = 1;
    float most = 0;
    for (int64_t n = 1; n < samples; n++)
        if (power(series[n]) > most) most = power(series[n]), top = n;
    const float rise = most - power(series[top - 1]), fall = most - power(series[top + 1]);
    return most + (rise > 0 && fall > 0 ? (rise - fall) * (rise - fall) / (8 * (rise + fall)) : 0);
}

void best_overlaps(const Tracks *tracks, const Grid *grid, const Transform *fft, const cfloat *products,
                   const float *powers, int64_t samples, float *out) {
    enum { MOST_BINS = 4096 };
    float re[MOST_BINS + PADDING], im[MOST_BINS + PADDING], squares[MOST_BINS];
    cfloat series[2 * MOST_BINS] __attribute__((aligned(64)));
    for (int64_t template = 0; template < tracks->templates; template++) {
        make_ratio(tracks, grid, template, re, im);
        for (int64_t k = 0; k < grid->bins; k++)
            series[k] = times(products[k], (cfloat){re[k], im[k]}), squares[k] = re[k] * re[k] + im[k] * im[k];
        memset(series + grid->bins, 0, grid->bins * sizeof *series);
        inverse_fft(fft, series);
        out[template] = peak_power(series, samples) / (dot(squares, powers, grid->bins) + 1e-30f);
    }
}

void ratio_overlaps(const Tracks *tracks, const Grid *grid, int64_t template, int64_t detectors,
                    const float *weights, int64_t tests, const float *waveforms, float *scratch, cfloat *out) {
    const int64_t count = grid->bins;
    float *re = scratch, *im = scratch + 2 * count, *weighted = scratch + 4 * count;
    make_ratio(tracks, grid, template, re, im);
    for (int64_t row = 0; row < 2 * count * detectors; row += 2 * count)
        for (int64_t k = 0; k < count; k += WIDTH) {
            const floats x = AT(weights + row + k), y = AT(weights + row + count + k);
            AT(weighted + row + k) = x * AT(re + k) - y * AT(im + k);
            AT(weighted + row + count + k) = x * AT(im + k) + y * AT(re + k);
        }
    for (int64_t test = 0; test < tests; test++)
        for (int64_t d = 0; d < detectors; d++) {
            const float *a = weighted + 2 * count * d, *b = waveforms + 2 * count * test;
            floats sums[4] = {{0}};
            for (int64_t k = 0; k < count; k += WIDTH) {
                sums[0] += AT(a + k) * AT(b + k), sums[1] += AT(a + count + k) * AT(b + count + k);
                sums[2] += AT(a + k) * AT(b + count + k), sums[3] += AT(a + count + k) * AT(b + k);
            }
            out[d * tests + test] = (cfloat){sum_of(sums[0] - sums[1]), sum_of(sums[2] + sums[3])};
        }
}
