/* The templates nearest to precessing signals, by a quick estimate of the mismatch that takes harmonics as orthogonal.
 * What the search is free in is fitted to the phases by least squares; the match is then taken with those values. */
#include "cones.h"

enum { POINTS = SKETCH_POINTS };
/* In the order of the fit: phase, time, azimuth, twist and rate of turning. Harmonics from OTHER_HAND on have the
 * twist. */
enum { FREEDOMS = 5, RATE = 4, OTHER_HAND = 3 };
/* Keeps the fit finite where a freedom changes nothing. */
static const double RIDGE = 1e-6;

typedef struct {
    const Sketch *sketch;
    float parts[HARMONICS][POINTS];
    float by_phase[FREEDOMS][POINTS], by_turn[FREEDOMS][POINTS]; /* sums with these give the normal equations' sides */
    double factor[FREEDOMS][FREEDOMS];                          /* the Cholesky factor of their matrix */
} Signal;

static void take_signal(const Sketch *sketch, const float *slopes, Signal *signal) {
    memset(signal, 0, sizeof *signal), signal->sketch = sketch;
    for (int i = 0; i < POINTS; i++) {
        float sizes[HARMONICS];
        harmonic_sizes(sketch->half_openings[i], sizes);
        UNROLLED for (int k = 0; k < HARMONICS; k++)
            signal->parts[k][i] = sizes[k] * sketch->factors[k] * sketch->amplitudes[i];
    }
    const float norm = sqrtf(dot((float *)signal->parts, (float *)signal->parts, HARMONICS * POINTS));
    floats products[FREEDOMS][FREEDOMS] = {0};
    for (int k = 0; k < HARMONICS; k++)
        for (int i = 0; i < POINTS; i += WIDTH) {
            const floats part = AT(signal->parts[k] + i) /= norm;
            const floats freedoms[] = {filled_with(1), AT(slopes + i), filled_with(k), filled_with(k >= OTHER_HAND),
                                       (float)k * AT(sketch->turns + i)};
            UNROLLED for (int a = 0; a < FREEDOMS; a++) {
                const floats weighted = part * part * freedoms[a];
                AT(signal->by_phase[a] + i) += weighted, AT(signal->by_turn[a] + i) -= (float)k * weighted;
                UNROLLED for (int b = 0; b <= a; b++) products[a][b] += weighted * freedoms[b];
            }
        }
    for (int a = 0; a < FREEDOMS; a++)
        for (int b = 0; b <= a; b++) {
            double left = sum_of(products[a][b]);
            for (int c = 0; c < b; c++) left -= signal->factor[a][c] * signal->factor[b][c];
            signal->factor[a][b] = a == b ? sqrt(GREATER(left, 0) + RIDGE) : left / signal->factor[b][b];
        }
}

INLINE void fit_freedoms(const Signal *signal, const float *phases, const float *turns, float rate_range,
                         float fitted[FREEDOMS]) {
    double sides[FREEDOMS];
    UNROLLED for (int a = 0; a < FREEDOMS; a++) {
        sides[a] = dot(signal->by_phase[a], phases, POINTS) + dot(signal->by_turn[a], turns, POINTS);
        UNROLLED for (int b = 0; b < a; b++) sides[a] -= signal->factor[a][b] * sides[b];
        sides[a] /= signal->factor[a][a];
    }
    UNROLLED for (int a = FREEDOMS - 1; a >= 0; a--) {
        UNROLLED for (int b = a + 1; b < FREEDOMS; b++) sides[a] -= signal->factor[b][a] * fitted[b];
        fitted[a] = sides[a] / signal->factor[a][a];
        if (a == RATE) fitted[a] = LESSER(GREATER(fitted[a], -rate_range), rate_range);
    }
}

static float mismatch(const Signal *signal, const Sketch *template, const float *slopes) {
    const Sketch *own = signal->sketch;
    float phases[POINTS], turns[POINTS], fitted[FREEDOMS], matched[POINTS], squares[POINTS];
    const float precesses = template->rate_range > 0;
    for (int i = 0; i < POINTS; i++)
        phases[i] = own->phases[i] - template->phases[i], turns[i] = precesses * (own->turns[i] - template->turns[i]);
    fit_freedoms(signal, phases, turns, template->rate_range, fitted);
    const cfloat twist = turned_by(-fitted[3]);
    for (int i = 0; i < POINTS; i++) {
        const cfloat step = turned_by(-turns[i] - fitted[2] - fitted[RATE] * own->turns[i]);
        cfloat left = turned_by(phases[i] - fitted[0] - fitted[1] * slopes[i]);
        float sizes[HARMONICS], sum = 0, square = 0;
        harmonic_sizes(template->half_openings[i], sizes);
        UNROLLED for (int k = 0; k < HARMONICS; k++, left = times(left, step)) {
            if (k == OTHER_HAND) left = times(left, twist);
            const float part = sizes[k] * own->factors[k] * template->amplitudes[i];
            sum += signal->parts[k][i] * part * left.re, square += part * part;
        }
        matched[i] = sum, squares[i] = square;
    }
    return 1 - sum_between(matched, 0, POINTS) / sqrtf(sum_between(squares, 0, POINTS));
}

INLINE void keep_if_nearer(float value, int32_t index, int64_t kept, float *mismatches, int32_t *nearest) {
    int64_t place = kept - 1;
    if (!(value < mismatches[place])) return;
    for (; place && mismatches[place - 1] > value; place--)
        mismatches[place] = mismatches[place - 1], nearest[place] = nearest[place - 1];
    mismatches[place] = value, nearest[place] = index;
}

void nearest_templates(const float *slopes, int64_t templates, const Sketch *sketches, const float *columns,
                       const int64_t *order, int64_t signals, const Sketch *given, const int64_t *firsts,
                       float radius, float enough, int64_t kept, float *mismatches, int32_t *nearest) {
    Signal signal;
    for (int64_t n = 0; n < signals; n++, mismatches += kept, nearest += kept) {
        const float *own = given[n].coordinates;
        take_signal(given + n, slopes, &signal);
        for (int64_t first = firsts[n]; first < templates && columns[first] <= own[0] + radius; first += WIDTH) {
            floats squares = {0};
            UNROLLED for (int axis = 0; axis < COORDINATES; axis++) {
                const floats apart = AT(columns + axis * (templates + PADDING) + first) - own[axis];
                squares += apart * apart;
            }
            for (uint32_t lanes = lanes_reaching(filled_with(radius * radius), squares); lanes; lanes &= lanes - 1) {
                const int64_t index = order[first + __builtin_ctz(lanes)];
                keep_if_nearer(mismatch(&signal, sketches + index, slopes), index, kept, mismatches, nearest);
            }
            if (mismatches[0] < enough) break;
        }
    }
}
