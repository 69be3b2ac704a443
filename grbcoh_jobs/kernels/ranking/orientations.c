/* A precessing template's coherent SNR in every orientation, and the best of them. bank/precession.py has the model.
 * A detector of response R hears R times the harmonics' sum in the dominant one's handedness, plus conj(R) times that
 * in the other. The polarisation turns one sum against the other, by a twist. */
#include "cones.h"

enum { TWISTS = 12, ROW = 2 * CONE_BINS };
/* The orientations are tried again at another time if that gives the best of them this much more power. */
static const float LEAST_SHIFT_GAIN = 0.3;

/* What has been worked out for the template in hand. A ROW has the real parts, then the imaginary ones. */
typedef struct {
    int64_t detectors;
    const float *shares;
    float rates[TURN_RATES], dominant_norms[MAX_DETECTORS];
    float sizes[HARMONICS][CONE_BINS], turns[TURN_RATES][ROW]; /* exp(i turn) */
    float own[TURN_RATES][MAX_DETECTORS][DIRECTIONS];               /* both hands' squared norms, added */
    float shared[TURN_RATES][MAX_DETECTORS][2 * DIRECTIONS];        /* their inner product */
} Cone;

typedef struct { int rate, direction, twist; } Orientation;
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

INLINE cfloats factor(const Orientations *table, int hand, int harmonic, int direction) {
    return read(table->factors + (hand * HARMONICS + harmonic) * 2 * DIRECTIONS + direction, DIRECTIONS);
}

static void find_overlaps(const Cone *cone, int rate, int detector, cfloat overlaps[HARMONICS][HARMONICS]) {
    cfloats sums[HARMONICS][HARMONICS] = {0};
    for (int bin = 0; bin < CONE_BINS; bin += WIDTH) {
        const cfloats turn = read(cone->turns[rate] + bin, CONE_BINS);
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

static void norm_directions(const Orientations *table, int rate, int detector, Cone *cone) {
    cfloat overlaps[HARMONICS][HARMONICS];
    find_overlaps(cone, rate, detector, overlaps);
    cone->dominant_norms[detector] = sqrtf(overlaps[0][0].re);
    for (int direction = 0; direction < DIRECTIONS; direction += WIDTH) {
        floats own = {0};
        cfloats shared = {0};
        for (int hand = 0; hand < 2; hand++)
            UNROLLED for (int k = 0; k < HARMONICS; k++) {
                cfloats sum = {0};
                UNROLLED for (int l = 0; l < HARMONICS; l++)
                    sum = plus(sum, by(spread(overlaps[k][l]), factor(table, hand, l, direction)));
                own += by(flipped(factor(table, hand, k, direction)), sum).re;
                if (hand) shared = plus(shared, by(flipped(factor(table, 0, k, direction)), sum));
            }
        AT(cone->own[rate][detector] + direction) = own;
        write(cone->shared[rate][detector] + direction, DIRECTIONS, shared);
    }
}

static void take_cone(const Orientations *table, const float *restrict angles, float rate_range, Cone *restrict cone) {
    for (int bin = 0; bin < CONE_BINS; bin++) {
        float sizes[HARMONICS];
        harmonic_sizes(angles[bin], sizes);
        UNROLLED for (int k = 0; k < HARMONICS; k++) cone->sizes[k][bin] = sizes[k];
    }
    for (int rate = 0; rate < TURN_RATES; rate++) {
        const float speed = cone->rates[rate] = 1 + rate_range * (rate - TURN_RATES / 2) / (TURN_RATES / 2);
        for (int bin = 0; bin < CONE_BINS; bin++) {
            const cfloat turn = turned_by(speed * angles[CONE_BINS + bin]);
            cone->turns[rate][bin] = turn.re, cone->turns[rate][CONE_BINS + bin] = turn.im;
        }
        for (int d = 0; d < cone->detectors; d++) norm_directions(table, rate, d, cone);
    }
}

/* Each harmonic's inner product with the data of each hand. */
static void filter_harmonics(const Cone *cone, int rate, const float hands[2][ROW], cfloat out[2][HARMONICS]) {
    cfloats sums[2][HARMONICS] = {0};
    for (int bin = 0; bin < CONE_BINS; bin += WIDTH)
        UNROLLED for (int hand = 0; hand < 2; hand++) {
            const cfloats turn = read(cone->turns[rate] + bin, CONE_BINS);
            cfloats turned = read(hands[hand] + bin, CONE_BINS);
            UNROLLED for (int k = 0; k < HARMONICS; k++, turned = by(turned, turn))
                sums[hand][k] = plus(sums[hand][k], scaled(turned, AT(cone->sizes[k] + bin)));
        }
    for (int hand = 0; hand < 2; hand++)
        for (int k = 0; k < HARMONICS; k++) out[hand][k] = summed(sums[hand][k]);
}

static void try_directions(const Orientations *table, const Cone *cone, int rate, const float hands[2][ROW],
                      const cfloat *responses, float powers[TWISTS][DIRECTIONS], float volumes[TWISTS][DIRECTIONS]) {
    cfloat filtered[2][HARMONICS], twists[TWISTS];
    filter_harmonics(cone, rate, hands, filtered);
    for (int twist = 0; twist < TWISTS; twist++) twists[twist] = twist_of(twist);
    for (int direction = 0; direction < DIRECTIONS; direction += WIDTH) {
        cfloats sums[2] = {0}, shared = {0};
        floats own = {0};
        UNROLLED for (int hand = 0; hand < 2; hand++) UNROLLED for (int k = 0; k < HARMONICS; k++) sums[hand] =
            plus(sums[hand], by(flipped(factor(table, hand, k, direction)), spread(filtered[hand][k])));
        for (int d = 0; d < cone->detectors; d++) {
            const cfloats squared = spread(conjugate(times(responses[d], responses[d])));
            own += AT(cone->own[rate][d] + direction) * power(responses[d]);
            shared = plus(shared, by(squared, read(cone->shared[rate][d] + direction, DIRECTIONS)));
        }
        for (int twist = 0; twist < TWISTS; twist++) {
            const cfloats turn = spread(twists[twist]);
            const floats norm = greater_floats(own + 2 * by(turn, shared).re, own * 1e-3f);
            AT(powers[twist] + direction) = powers_of(plus(sums[0], by(flipped(turn), sums[1]))) / norm;
            AT(volumes[twist] + direction) = norm * roots_of(norm);
        }
    }
}

/* Fills in the power and the Occam factor, Eq. (21). */
static Orientation choose_orientation(const Orientations *table, const Cone *cone, const float terms[][ROW],
                                      const cfloat *responses, float snr_exponent, float least_slope, Oriented *found) {
    enum { ALL = TURN_RATES * TWISTS * DIRECTIONS };
    float hands[2][ROW], powers[TURN_RATES][TWISTS][DIRECTIONS], volumes[TURN_RATES][TWISTS][DIRECTIONS];
    for (int bin = 0; bin < CONE_BINS; bin += WIDTH)
        for (int hand = 0; hand < 2; hand++) {
            cfloats sum = {0};
            for (int d = 0; d < cone->detectors; d++)
                sum = plus(sum,
                           by(spread(hand ? responses[d] : conjugate(responses[d])), read(terms[d] + bin, CONE_BINS)));
            write(hands[hand] + bin, CONE_BINS, sum);
        }
    for (int n = 0; n < TURN_RATES; n++) try_directions(table, cone, n, hands, responses, powers[n], volumes[n]);
    const float *each_power = (const float *)powers, *each_volume = (const float *)volumes;
    floats most = {0}, weighted = {0}, volume = {0};
    for (int i = 0; i < ALL; i += WIDTH) most = greater_floats(most, AT(each_power + i));
    found->power = greatest_of(most);
    const float slope = GREATER((1 - snr_exponent / (found->power + 1e-9f)) / 2, least_slope);
    int best = 0;
    for (int i = ALL - WIDTH; i >= 0; i -= WIDTH) {
        volume += AT(each_volume + i);
        weighted += AT(each_volume + i) * exponentials_of(slope * (AT(each_power + i) - found->power));
        const uint32_t lanes = lanes_reaching(AT(each_power + i), filled_with(found->power));
        if (lanes) best = i + __builtin_ctz(lanes);
    }
    found->log_occam_factor = LESSER(logf(sum_of(weighted) / sum_of(volume)), 0);
    return (Orientation){best / (TWISTS * DIRECTIONS), best % DIRECTIONS, best / DIRECTIONS % TWISTS};
}

/* Fills in what each detector hears in an orientation, and gives each bin's part of the coherent SNR. */
static void take_orientation(const Orientations *table, const Cone *cone, Orientation chosen, const float terms[][ROW],
                      const cfloat *responses, Oriented *found, float coherent[ROW]) {
    float norm = 0;
    memset(coherent, 0, ROW * sizeof *coherent);
    found->turn_rate = cone->rates[chosen.rate];
    for (int d = 0; d < cone->detectors; d++) {
        const cfloat other = times(twist_of(chosen.twist), turned_by(-2 * atan2f(responses[d].im, responses[d].re)));
        for (int k = 0; k < HARMONICS; k++) {
            const float *own = table->factors + 2 * k * DIRECTIONS + chosen.direction,
                        *rest = own + 2 * HARMONICS * DIRECTIONS;
            const cfloat added = times(other, (cfloat){rest[0], rest[DIRECTIONS]});
            found->mixes[d][k] = (cfloat){own[0] + added.re, own[DIRECTIONS] + added.im};
        }
        cfloats snr = {0};
        floats squares = {0};
        for (int bin = 0; bin < CONE_BINS; bin += WIDTH) {
            const cfloats turn = read(cone->turns[chosen.rate] + bin, CONE_BINS);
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
        found->gains[d] = sigma / cone->dominant_norms[d], norm += power(responses[d]) * sigma * sigma;
    }
    for (int i = 0; i < ROW; i++) coherent[i] /= sqrtf(norm);
}

/* Harmonics overlap, so the dominant one need not peak where their sum does. */
static int best_shift(const Orientations *table, const float coherent[ROW], float least_power) {
    int best = 0;
    for (int shift = -MOST_SHIFT; shift <= MOST_SHIFT; shift++) {
        const float *later = table->shifts + (shift + MOST_SHIFT) * ROW;
        cfloats sum = {0};
        for (int bin = 0; bin < CONE_BINS; bin += WIDTH)
            sum = plus(sum, by(read(later + bin, CONE_BINS), read(coherent + bin, CONE_BINS)));
        if (power(summed(sum)) > least_power) least_power = power(summed(sum)), best = shift;
    }
    return best;
}

static void delay_terms(const Orientations *table, const float *restrict given, float samples, float *restrict terms) {
    for (int bin = 0; bin < CONE_BINS; bin++) {
        const cfloat later = turned_by(2 * (float)M_PI * samples * table->cycles_per_sample[bin]);
        const cfloat term = times((cfloat){given[bin], given[CONE_BINS + bin]}, later);
        terms[bin] = term.re, terms[CONE_BINS + bin] = term.im;
    }
}

void best_orientations(const Orientations *table, int64_t detectors, int64_t cones, const float *angles,
                       const float *rate_ranges, const float *shares, int64_t count, const int64_t *templates,
                       const float *given, const float *delays, const cfloat *responses, float snr_exponent,
                       float least_slope, Oriented *out) {
    Cone cone __attribute__((aligned(64)));
    float terms[MAX_DETECTORS][ROW] __attribute__((aligned(64))), coherent[ROW];
    for (int64_t n = 0, first = 0; n < count; n++, first += detectors) {
        if (!n || templates[n] != templates[n - 1]) {
            cone.detectors = detectors, cone.shares = shares + templates[n] * detectors * CONE_BINS;
            take_cone(table, angles + templates[n] * ROW, rate_ranges[templates[n]], &cone);
        }
        cfloat weights[MAX_DETECTORS];
        for (int d = 0; d < detectors; d++)
            weights[d] = times(responses[first + d], (cfloat){1 / cone.dominant_norms[d], 0});
        Oriented *found = out + n;
        for (int pass = 0; pass == 0 || (pass == 1 && found->shift); pass++) {
            for (int d = 0; d < detectors; d++)
                delay_terms(table, given + (first + d) * ROW, delays[first + d] + found->shift, terms[d]);
            const Orientation best = choose_orientation(table, &cone, terms, weights, snr_exponent, least_slope, found);
            take_orientation(table, &cone, best, terms, weights, found, coherent);
            if (pass == 0) found->shift = best_shift(table, coherent, found->power + LEAST_SHIFT_GAIN);
        }
    }
}
