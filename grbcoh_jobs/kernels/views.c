/* A precessing template's coherent SNR from every view, and the best of them. bank/precession.py has the model.
 * A detector of response R hears R times the harmonics' sum in the lead's handedness, plus conj(R) times that in the
 * other. The polarisation turns one sum against the other, by a twist. */
#include "cones.h"

enum { VIEWS = 48, TWISTS = 12, MOST_SHIFT = 12, ROW = 2 * CONE_BINS };
/* The views are tried again at another time if that gives the best of them this much more power. */
static const float LEAST_SHIFT_GAIN = 0.3;

typedef struct {
    const float *factors;           /* [hand][HARMONICS][real or imaginary][VIEWS] */
    const float *cycles_per_sample; /* [CONE_BINS] */
    const float *shifts;            /* [2 * MOST_SHIFT + 1][ROW]: each bin's factor for a later sample */
} Views;

typedef struct {
    float power;
    float charge;  /* the logarithm of the likelihood ratio's mean over the views, by their volumes, against the best's */
    float stretch; /* the factor of the cone's turns */
    int32_t shift;
    float gains[MAX_DETECTORS]; /* each detector's norm, over the lead's */
    cfloat snr[MAX_DETECTORS], mixes[MAX_DETECTORS][HARMONICS];
} Sighting;

/* What has been worked out for the template in hand. A ROW has the real parts, then the imaginary ones. */
typedef struct {
    int64_t detectors;
    const float *shares;
    float stretches[STRETCHES], lead_norms[MAX_DETECTORS];
    float sizes[HARMONICS][CONE_BINS], turns[STRETCHES][ROW]; /* exp(i turn) */
    float own[STRETCHES][MAX_DETECTORS][VIEWS];               /* both hands' squared norms, added */
    float shared[STRETCHES][MAX_DETECTORS][2 * VIEWS];        /* their inner product */
} Cone;

typedef struct { int stretch, view, twist; } View;
typedef struct { floats re, im; } cfloats;

INLINE cfloats read(const float *row, int64_t length) { return (cfloats){AT(row), AT(row + length)}; }
INLINE void write(float *row, int64_t length, cfloats z) { AT(row) = z.re, AT(row + length) = z.im; }
INLINE cfloats spread(cfloat z) { return (cfloats){filled_with(z.re), filled_with(z.im)}; }
INLINE cfloats flipped(cfloats z) { return (cfloats){z.re, -z.im}; }
INLINE cfloats scaled(cfloats z, floats by) { return (cfloats){z.re * by, z.im * by}; }
INLINE cfloats plus(cfloats a, cfloats b) { return (cfloats){a.re + b.re, a.im + b.im}; }
INLINE cfloats by(cfloats a, cfloats b) { return (cfloats){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE floats powers_of(cfloats z) { return z.re * z.re + z.im * z.im; }
INLINE cfloat summed(cfloats z) { return (cfloat){sum_of(z.re), sum_of(z.im)}; }
INLINE cfloat conjugate(cfloat z) { return (cfloat){z.re, -z.im}; }
INLINE cfloat twist_of(int twist) { return turned_by(2 * (float)M_PI * twist / TWISTS); }

INLINE cfloats factor(const Views *views, int hand, int harmonic, int view) {
    return read(views->factors + (hand * HARMONICS + harmonic) * 2 * VIEWS + view, VIEWS);
}

static void find_overlaps(const Cone *cone, int stretch, int detector, cfloat overlaps[HARMONICS][HARMONICS]) {
    cfloats sums[HARMONICS][HARMONICS] = {0};
    for (int bin = 0; bin < CONE_BINS; bin += WIDTH) {
        const cfloats turn = read(cone->turns[stretch] + bin, CONE_BINS);
        cfloats turned = {AT(cone->shares + detector * CONE_BINS + bin), {0}};
        UNROLLED for (int apart = 0; apart < HARMONICS; apart++, turned = by(turned, turn))
            UNROLLED for (int l = 0; l + apart < HARMONICS; l++) {
                const floats sizes = AT(cone->sizes[l + apart] + bin) * AT(cone->sizes[l] + bin);
                sums[l + apart][l] = plus(sums[l + apart][l], scaled(turned, sizes));
            }
    }
    for (int k = 0; k < HARMONICS; k++)
        for (int l = 0; l <= k; l++) overlaps[k][l] = summed(sums[k][l]), overlaps[l][k] = conjugate(overlaps[k][l]);
}

static void norm_views(const Views *views, int stretch, int detector, Cone *cone) {
    cfloat overlaps[HARMONICS][HARMONICS];
    find_overlaps(cone, stretch, detector, overlaps);
    cone->lead_norms[detector] = sqrtf(overlaps[0][0].re);
    for (int view = 0; view < VIEWS; view += WIDTH) {
        floats own = {0};
        cfloats shared = {0};
        for (int hand = 0; hand < 2; hand++)
            UNROLLED for (int k = 0; k < HARMONICS; k++) {
                cfloats sum = {0};
                UNROLLED for (int l = 0; l < HARMONICS; l++)
                    sum = plus(sum, by(spread(overlaps[k][l]), factor(views, hand, l, view)));
                own += by(flipped(factor(views, hand, k, view)), sum).re;
                if (hand) shared = plus(shared, by(flipped(factor(views, 0, k, view)), sum));
            }
        AT(cone->own[stretch][detector] + view) = own;
        write(cone->shared[stretch][detector] + view, VIEWS, shared);
    }
}

static void take_cone(const Views *views, const float *restrict angles, float most_stretch, Cone *restrict cone) {
    for (int bin = 0; bin < CONE_BINS; bin++) {
        float sizes[HARMONICS];
        harmonic_sizes(angles[bin], sizes);
        UNROLLED for (int k = 0; k < HARMONICS; k++) cone->sizes[k][bin] = sizes[k];
    }
    for (int stretch = 0; stretch < STRETCHES; stretch++) {
        const float rate = cone->stretches[stretch] = 1 + most_stretch * (stretch - STRETCHES / 2) / (STRETCHES / 2);
        for (int bin = 0; bin < CONE_BINS; bin++) {
            const cfloat turn = turned_by(rate * angles[CONE_BINS + bin]);
            cone->turns[stretch][bin] = turn.re, cone->turns[stretch][CONE_BINS + bin] = turn.im;
        }
        for (int d = 0; d < cone->detectors; d++) norm_views(views, stretch, d, cone);
    }
}

/* Each harmonic's inner product with the data of each hand. */
static void filter_harmonics(const Cone *cone, int stretch, const float hands[2][ROW], cfloat out[2][HARMONICS]) {
    cfloats sums[2][HARMONICS] = {0};
    for (int bin = 0; bin < CONE_BINS; bin += WIDTH)
        UNROLLED for (int hand = 0; hand < 2; hand++) {
            const cfloats turn = read(cone->turns[stretch] + bin, CONE_BINS);
            cfloats turned = read(hands[hand] + bin, CONE_BINS);
            UNROLLED for (int k = 0; k < HARMONICS; k++, turned = by(turned, turn))
                sums[hand][k] = plus(sums[hand][k], scaled(turned, AT(cone->sizes[k] + bin)));
        }
    for (int hand = 0; hand < 2; hand++)
        for (int k = 0; k < HARMONICS; k++) out[hand][k] = summed(sums[hand][k]);
}

static void try_views(const Views *views, const Cone *cone, int stretch, const float hands[2][ROW],
                      const cfloat *responses, float powers[TWISTS][VIEWS], float volumes[TWISTS][VIEWS]) {
    cfloat filtered[2][HARMONICS], twists[TWISTS];
    filter_harmonics(cone, stretch, hands, filtered);
    for (int twist = 0; twist < TWISTS; twist++) twists[twist] = twist_of(twist);
    for (int view = 0; view < VIEWS; view += WIDTH) {
        cfloats sums[2] = {0}, shared = {0};
        floats own = {0};
        UNROLLED for (int hand = 0; hand < 2; hand++)
            UNROLLED for (int k = 0; k < HARMONICS; k++)
                sums[hand] = plus(sums[hand], by(flipped(factor(views, hand, k, view)), spread(filtered[hand][k])));
        for (int d = 0; d < cone->detectors; d++) {
            const cfloats squared = spread(conjugate(times(responses[d], responses[d])));
            own += AT(cone->own[stretch][d] + view) * power(responses[d]);
            shared = plus(shared, by(squared, read(cone->shared[stretch][d] + view, VIEWS)));
        }
        for (int twist = 0; twist < TWISTS; twist++) {
            const cfloats turn = spread(twists[twist]);
            const floats norm = greater_floats(own + 2 * by(turn, shared).re, own * 1e-3f);
            AT(powers[twist] + view) = powers_of(plus(sums[0], by(flipped(turn), sums[1]))) / norm;
            AT(volumes[twist] + view) = norm * roots_of(norm);
        }
    }
}

/* Fills in the power and the charge. */
static View choose_view(const Views *views, const Cone *cone, const float terms[][ROW], const cfloat *responses,
                        Sighting *found) {
    enum { ALL = STRETCHES * TWISTS * VIEWS };
    float hands[2][ROW], powers[STRETCHES][TWISTS][VIEWS], volumes[STRETCHES][TWISTS][VIEWS];
    for (int bin = 0; bin < CONE_BINS; bin += WIDTH)
        for (int hand = 0; hand < 2; hand++) {
            cfloats sum = {0};
            for (int d = 0; d < cone->detectors; d++)
                sum = plus(sum, by(spread(hand ? responses[d] : conjugate(responses[d])), read(terms[d] + bin, CONE_BINS)));
            write(hands[hand] + bin, CONE_BINS, sum);
        }
    for (int n = 0; n < STRETCHES; n++) try_views(views, cone, n, hands, responses, powers[n], volumes[n]);
    const float *each_power = (const float *)powers, *each_volume = (const float *)volumes;
    floats most = {0}, weighted = {0}, volume = {0};
    for (int i = 0; i < ALL; i += WIDTH) most = greater_floats(most, AT(each_power + i));
    found->power = greatest_of(most);
    /* The slope of odds.snr_term. */
    const float slope = GREATER(1 - 5 / (found->power + 1e-9f), 0.1f) / 2;
    int best = 0;
    for (int i = ALL - WIDTH; i >= 0; i -= WIDTH) {
        volume += AT(each_volume + i);
        weighted += AT(each_volume + i) * exponentials_of(slope * (AT(each_power + i) - found->power));
        const uint32_t lanes = lanes_reaching(AT(each_power + i), filled_with(found->power));
        if (lanes) best = i + __builtin_ctz(lanes);
    }
    found->charge = LESSER(logf(sum_of(weighted) / sum_of(volume)), 0);
    return (View){best / (TWISTS * VIEWS), best % VIEWS, best / VIEWS % TWISTS};
}

/* Fills in what each detector hears from a view, and gives each bin's part of the coherent SNR. */
static void take_view(const Views *views, const Cone *cone, View view, const float terms[][ROW],
                      const cfloat *responses, Sighting *found, float coherent[ROW]) {
    float norm = 0;
    memset(coherent, 0, ROW * sizeof *coherent);
    found->stretch = cone->stretches[view.stretch];
    for (int d = 0; d < cone->detectors; d++) {
        const cfloat other = times(twist_of(view.twist), turned_by(-2 * atan2f(responses[d].im, responses[d].re)));
        for (int k = 0; k < HARMONICS; k++) {
            const float *own = views->factors + 2 * k * VIEWS + view.view, *rest = own + 2 * HARMONICS * VIEWS;
            const cfloat added = times(other, (cfloat){rest[0], rest[VIEWS]});
            found->mixes[d][k] = (cfloat){own[0] + added.re, own[VIEWS] + added.im};
        }
        cfloats snr = {0};
        floats squares = {0};
        for (int bin = 0; bin < CONE_BINS; bin += WIDTH) {
            const cfloats turn = read(cone->turns[view.stretch] + bin, CONE_BINS);
            cfloats mixed = {0};
            UNROLLED for (int k = HARMONICS - 1; k >= 0; k--)
                mixed = plus(by(mixed, turn), scaled(spread(conjugate(found->mixes[d][k])), AT(cone->sizes[k] + bin)));
            const cfloats part = by(mixed, read(terms[d] + bin, CONE_BINS));
            snr = plus(snr, part), squares += powers_of(mixed) * AT(cone->shares + d * CONE_BINS + bin);
            write(coherent + bin, CONE_BINS,
                  plus(read(coherent + bin, CONE_BINS), by(spread(conjugate(responses[d])), part)));
        }
        const float sigma = sqrtf(sum_of(squares)) + 1e-20f;
        found->snr[d] = (cfloat){sum_of(snr.re) / sigma, sum_of(snr.im) / sigma};
        found->gains[d] = sigma / cone->lead_norms[d], norm += power(responses[d]) * sigma * sigma;
    }
    for (int i = 0; i < ROW; i++) coherent[i] /= sqrtf(norm);
}

/* Harmonics overlap, so the lead need not peak where their sum does. */
static int best_shift(const Views *views, const float coherent[ROW], float least_power) {
    int best = 0;
    for (int shift = -MOST_SHIFT; shift <= MOST_SHIFT; shift++) {
        const float *later = views->shifts + (shift + MOST_SHIFT) * ROW;
        cfloats sum = {0};
        for (int bin = 0; bin < CONE_BINS; bin += WIDTH)
            sum = plus(sum, by(read(later + bin, CONE_BINS), read(coherent + bin, CONE_BINS)));
        if (power(summed(sum)) > least_power) least_power = power(summed(sum)), best = shift;
    }
    return best;
}

static void delay_terms(const Views *views, const float *restrict given, float samples, float *restrict terms) {
    for (int bin = 0; bin < CONE_BINS; bin++) {
        const cfloat later = turned_by(2 * (float)M_PI * samples * views->cycles_per_sample[bin]);
        const cfloat term = times((cfloat){given[bin], given[CONE_BINS + bin]}, later);
        terms[bin] = term.re, terms[CONE_BINS + bin] = term.im;
    }
}

/* For each template: `angles` has the half openings and then the turns, and `shares` is [detector][CONE_BINS] of the
 * squared norm of its twin. For each peak and detector: `given` is a ROW of the SNR of the twin with the lead's phase,
 * `delays` samples before the peak, and `responses` is what the lead's SNR should be in proportion to. */
void best_views(const Views *views, int64_t detectors, const float *angles, const float *stretches, const float *shares,
                int64_t count, const int64_t *templates, const float *given, const float *delays,
                const cfloat *responses, Sighting *sightings) {
    Cone cone __attribute__((aligned(64)));
    float terms[MAX_DETECTORS][ROW] __attribute__((aligned(64))), coherent[ROW];
    for (int64_t n = 0, first = 0; n < count; n++, first += detectors) {
        if (!n || templates[n] != templates[n - 1]) {
            cone.detectors = detectors, cone.shares = shares + templates[n] * detectors * CONE_BINS;
            take_cone(views, angles + templates[n] * ROW, stretches[templates[n]], &cone);
        }
        cfloat of_twin[MAX_DETECTORS];
        for (int d = 0; d < detectors; d++)
            of_twin[d] = times(responses[first + d], (cfloat){1 / cone.lead_norms[d], 0});
        Sighting *found = sightings + n;
        for (int pass = 0; pass == 0 || (pass == 1 && found->shift); pass++) {
            for (int d = 0; d < detectors; d++)
                delay_terms(views, given + (first + d) * ROW, delays[first + d] + found->shift, terms[d]);
            take_view(views, &cone, choose_view(views, &cone, terms, of_twin, found), terms, of_twin, found, coherent);
            if (pass == 0) found->shift = best_shift(views, coherent, found->power + LEAST_SHIFT_GAIN);
        }
    }
}
