/* Peaks of coherent SNR, looked for only where enough detectors are loud. */
#include <stdlib.h>
#include <string.h>

#include "series.h"

typedef struct {
    const Series *series;
    const int32_t *shifts;     /* [point][detector]: whole trigger-grid samples of delay from the central point */
    const cfloat *delay_taps;  /* [point][detector][DELAY_TAPS]: the rest of the delay, conjugated */
    const cfloat *basis;       /* [point][2][detector]: both handednesses, or both polarisations */
    int64_t detectors, points, circular, detectors_needed;
    double single_power;       /* that detectors_needed detectors must reach */
    double bracket_power;      /* that a grid sample next to such a time is sure to reach */
    double bracket_gain;       /* by which power between grid samples can exceed that on them */
} Network;

typedef struct {
    int64_t row;
    int32_t sample, point, handedness;
    float power;
    cfloat snr[MAX_DETECTORS];
} Peak;

enum { STRETCH = CELL + 2 };                      /* a cell and one neighbour each side */
enum { VECTORS = (STRETCH + LANES - 1) / LANES }; /* that hold it */
typedef int8_t bytes __attribute__((vector_size(32), aligned(1), may_alias));

/* Each detector's SNR on the trigger grid around one stretch of geocentre time. Index 0 is the stretch's start. */
typedef struct {
    void *memory;
    const int32_t *trials; /* and start: what they hold now */
    int64_t start;
    cfloat *snr[MAX_DETECTORS];
    float *bracket[MAX_DETECTORS]; /* the greater power of this sample and the next */
    int8_t *loud[MAX_DETECTORS];
} Windows;

static int allocate_windows(const Network *network, Windows *windows) {
    int64_t reach = 0;
    for (int d = 0; d < network->detectors; d++)
        if (network->series[d].reach > reach) reach = network->series[d].reach;
    int64_t lead = reach + DELAY_TAPS, size = 4 * (lead + sizeof(bytes));
    int64_t each = size * (sizeof(cfloat) + sizeof(float) + sizeof(int8_t));
    windows->trials = NULL, windows->start = 0;
    if (!(windows->memory = calloc(MAX_DETECTORS, each))) return 0;
    for (int d = 0; d < network->detectors; d++) {
        cfloat *snr = (cfloat *)((char *)windows->memory + d * each);
        float *bracket = (float *)(snr + size);
        windows->snr[d] = snr + lead;
        windows->bracket[d] = bracket + lead;
        windows->loud[d] = (int8_t *)(bracket + size) + lead;
    }
    return 1;
}

/* Returns a bound on the coherent power at any point and time of the stretch. */
INLINE float fill_windows(const Network *network, const int32_t *trials, int64_t start, Windows *windows) {
    const int follows = trials == windows->trials && start == windows->start + CELL;
    windows->trials = trials, windows->start = start;
    float bound = 0;
    for (int d = 0; d < network->detectors; d++) {
        const Series *series = network->series + d;
        int64_t first = -series->reach - 1, end = STRETCH + series->reach + 2;
        cfloat *snr = windows->snr[d];
        if (follows) memmove(snr + first, snr + first + CELL, (end - first - CELL) * sizeof *snr);
        for (int64_t i = follows ? end - CELL : first; i < end; i++) snr[i] = snr_at(series, trials[d], start + i);
        float *restrict bracket = windows->bracket[d];
        int8_t *restrict loud = windows->loud[d];
        const float loud_power = network->bracket_power;
        for (int64_t i = first; i < end - 1; i++) {
            float here = power(snr[i]), next = power(snr[i + 1]);
            bracket[i] = here > next ? here : next;
            loud[i] = bracket[i] >= loud_power;
        }
        float most = bracket[end - 2];
        for (int64_t i = first; i < end - 1; i += 2) most = bracket[i] > most ? bracket[i] : most;
        bound += most;
    }
    return bound * (float)network->bracket_gain;
}

/* Replace *best if the network is more coherent at this point and time, and passes the single-detector thresholds. */
INLINE void try_point(const Network *network, const Windows *windows, int64_t point, int time, float bar, Peak *best) {
    const int detectors = network->detectors;
    const int32_t *shifts = network->shifts + point * detectors;
    cfloat snr[MAX_DETECTORS] = {{0}}, along[2] = {{0}};
    int passing = 0;
    for (int d = 0; d < detectors; d++) {
        const cfloat *taps = network->delay_taps + (point * detectors + d) * DELAY_TAPS;
        snr[d] = conjugate_dot(windows->snr[d] + time + shifts[d] - (DELAY_TAPS / 2 - 1), taps, DELAY_TAPS);
        passing += power(snr[d]) >= (float)network->single_power;
        for (int axis = 0; axis < 2; axis++) {
            cfloat term = times_conjugate(snr[d], network->basis[(point * 2 + axis) * detectors + d]);
            along[axis].re += term.re, along[axis].im += term.im;
        }
    }
    int handedness = network->circular && power(along[1]) > power(along[0]);
    float coherent = network->circular ? power(along[handedness]) : power(along[0]) + power(along[1]);
    if (passing < network->detectors_needed || coherent < bar || coherent <= best->power) return;
    best->point = point, best->handedness = handedness, best->power = coherent;
    memcpy(best->snr, snr, sizeof snr);
}

/* For each time of a stretch, the most coherent of a run of sky points; power 0 where none reaches the bar. */
INLINE void best_by_time(const Network *network, const int32_t *trials, int64_t start, int64_t first_point,
                         int64_t end_point, float bar, Windows *windows, Peak best[STRETCH]) {
    for (int time = 0; time < STRETCH; time++) best[time].power = 0, best[time].sample = start + time;
    if (fill_windows(network, trials, start, windows) < bar) return;
    for (int64_t point = first_point; point < end_point; point++) {
        bytes loud = {0};
        for (int d = 0; d < network->detectors; d++)
            loud += *(const bytes *)(windows->loud[d] + network->shifts[point * network->detectors + d]);
        bytes enough = loud >= (int8_t)network->detectors_needed;
        if (!ANY(enough)) continue;
        float bound[VECTORS * LANES] = {0};
        for (int d = 0; d < network->detectors; d++) {
            const float *bracket = windows->bracket[d] + network->shifts[point * network->detectors + d];
            for (int i = 0; i < VECTORS * LANES; i += LANES) *(vec *)(bound + i) += LOAD(bracket + i);
        }
        ivec can_pass = {0};
        for (int i = 0; i < VECTORS * LANES; i += LANES)
            can_pass |= (*(vec *)(bound + i) *= (float)network->bracket_gain) >= bar;
        if (!ANY(can_pass)) continue;
        for (int time = 0; time < STRETCH; time++)
            if (enough[time] && bound[time] >= bar && bound[time] > best[time].power)
                try_point(network, windows, point, time, bar, best + time);
    }
}

INLINE uint64_t cells_loud_in_enough(const Network *network, const int32_t *trials, int64_t word) {
    uint64_t in_at_least[MAX_DETECTORS + 1] = {~(uint64_t)0};
    for (int d = 0; d < network->detectors; d++) {
        uint64_t loud = network->series[d].loud_cells[trials[d] * network->series[d].words + word];
        for (int count = network->detectors_needed; count > 0; count--)
            in_at_least[count] |= in_at_least[count - 1] & loud;
    }
    return in_at_least[network->detectors_needed];
}

/* Whether a row has any loud cell, or for more than two needed detectors may have one. Most rows have none. */
INLINE int worth_a_look(const Network *network, const int32_t *trials) {
    wordvec any = {0};
    for (int64_t word = 0; word < network->series->words; word += 4) {
        wordvec once = {0}, twice = {0};
        for (int d = 0; d < network->detectors; d++) {
            const Series *series = network->series + d;
            wordvec loud = *(const wordvec *)(series->loud_cells + trials[d] * series->words + word);
            twice |= once & loud, once |= loud;
        }
        any |= network->detectors_needed > 1 ? twice : once;
    }
    return ANY(any);
}

/* Local maxima in time of coherent SNR that reach each row's bar. A row names one trial of each detector.
 * Returns their number, of which only the first `capacity` are stored, or -1 without memory. */
KERNEL int64_t find_peaks(const Network *network, int64_t rows, const int32_t *sources, const float *bar_snr,
                          int64_t capacity, Peak *peaks) {
    Windows windows;
    if (!allocate_windows(network, &windows)) return -1;
    int64_t found = 0;
    for (int64_t row = 0; row < rows; row++) {
        const int32_t *trials = sources + row * network->detectors;
        if (!worth_a_look(network, trials)) continue;
        /* A hair low, so that rounding cannot hide a trigger that ties with the bar. */
        const float bar = bar_snr[row] * bar_snr[row] * 0.99999f;
        for (int64_t word = 0; word < network->series->words; word++) {
            for (uint64_t cells = cells_loud_in_enough(network, trials, word); cells; cells &= cells - 1) {
                Peak best[STRETCH];
                int64_t start = (word * 64 + __builtin_ctzll(cells)) * CELL - 1;
                best_by_time(network, trials, start, 0, network->points, bar, &windows, best);
                for (int time = 1; time <= CELL; time++) {
                    if (best[time].power <= best[time - 1].power || best[time].power < best[time + 1].power) continue;
                    best[time].row = row;
                    if (found < capacity) peaks[found] = best[time];
                    found++;
                }
            }
        }
    }
    free(windows.memory);
    return found;
}

/* Move each peak to the most coherent of the points from its own `point` on, at nearby times inside its trial.
 * A peak that no such point can match gets power 0. */
KERNEL int64_t refine_peaks(const Network *network, int64_t points_each, const int32_t *sources, int64_t count,
                            Peak *peaks) {
    Windows windows;
    if (!allocate_windows(network, &windows)) return -1;
    for (Peak *peak = peaks; peak < peaks + count; peak++) {
        Peak best[STRETCH];
        const int64_t row = peak->row;
        best_by_time(network, sources + row * network->detectors, peak->sample - STRETCH / 2, peak->point,
                     peak->point + points_each, peak->power, &windows, best);
        peak->power = 0;
        for (int time = 0; time < STRETCH; time++) {
            int inside = best[time].sample >= 0 && best[time].sample < network->series->trial_samples;
            if (inside && best[time].power > peak->power) *peak = best[time];
        }
        peak->row = row;
    }
    free(windows.memory);
    return count;
}
