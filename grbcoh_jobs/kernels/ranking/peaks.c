/* From candidates to peaks of coherent SNR over time, sky point and handedness. */
#include <stdlib.h>

#include "prefilter/checks.h"

INLINE void take_best(const Sky *sky, int detectors, const Windows *windows, const Best *best, int64_t i, Peak *peak) {
    peak->sample = best->first + i, peak->power = best->power[i];
    peak->point = best->choice[i] / 2, peak->handedness = best->choice[i] % 2;
    snr_of_point(sky, detectors, windows, peak->point, peak->sample, peak->snr);
    memcpy(peak->sigma, windows->sigma, sizeof peak->sigma);
}

INLINE void shift_range(const Sky *sky, int detector, int64_t first_point, int64_t end_point, int64_t range[2]) {
    range[0] = INT32_MAX, range[1] = INT32_MIN;
    for (int64_t point = first_point; point < end_point; point++)
        range[0] = LESSER(range[0], shift_of(sky, detector, point)),
        range[1] = GREATER(range[1], shift_of(sky, detector, point));
}

/* The times of one template that reach their thresholds. Several candidates may give the same, or neighbours. */
typedef struct {
    Peak *times;
    int64_t count, capacity;
} Times;

INLINE Peak *one_more(Times *list) {
    if (list->count == list->capacity) {
        Peak *grown = realloc(list->times, (list->capacity = 2 * list->capacity + 256) * sizeof *grown);
        if (!grown) return NULL;
        list->times = grown;
    }
    return list->times + list->count++;
}

static int by_time_then_power(const void *first, const void *second) {
    const Peak *a = first, *b = second;
    if (a->row != b->row) return a->row < b->row ? -1 : 1;
    if (a->sample != b->sample) return a->sample < b->sample ? -1 : 1;
    if (a->power != b->power) return a->power > b->power ? -1 : 1;
    return a->point - b->point;
}

/* Add the local maxima of one template's times to the peaks, and return the new number of those. */
static int64_t keep_maxima(const Rows *rows, const Sky *sky, Times *list, int64_t found, int64_t capacity,
                           Peak *peaks) {
    const int64_t earlier = found;
    if (list->count) qsort(list->times, list->count, sizeof(Peak), by_time_then_power);
    const Peak *before = NULL, *end = list->times + list->count;
    for (const Peak *here = list->times, *after = here; here < end; before = here, here = after) {
        while (after < end && after->row == here->row && after->sample == here->sample) after++;
        if (here->sample < 0 || here->sample >= rows->trial_samples) continue;
        if (before && before->row == here->row && before->sample == here->sample - 1 && before->power >= here->power)
            continue;
        if (after < end && after->row == here->row && after->sample == here->sample + 1 && after->power > here->power)
            continue;
        if (found < capacity) peaks[found] = *here;
        found++;
    }
    list->count = 0;
    if (!rows->summed_samples || found > capacity) return found;
    return earlier + drop_summed(rows, sky, peaks + earlier, found - earlier);
}

int64_t find_peaks(const Filter *filter, const Rows *rows, const Sky *sky, const Checks *checks,
                   const float *thresholds, int64_t count, const Candidate *candidates, int64_t capacity, Peak *peaks) {
    const int detectors = rows->detectors;
    Windows windows = {0};
    Best best;
    Times list = {0};
    TestedSeed tested = {-1};
    int64_t found = 0, shifts[MAX_DETECTORS][2];
    for (int d = 0; d < detectors; d++) shift_range(sky, d, 0, sky->points, shifts[d]);
    for (const Candidate *each = candidates; each < candidates + count; each++) {
        if (each == candidates || each->template != each[-1].template) {
            found = keep_maxima(rows, sky, &list, found, capacity, peaks);
            load_template(filter, each->template);
        }
        const int32_t *trials = rows->sources + (int64_t)each->row * detectors;
        Visit visit = {detectors, rows->detectors_needed, each->seed, 0, sky->points, cell_start(rows, each->cell),
                       rows->cell_samples, thresholds[each->row], rows->single_snr, 0, checks ? SCREENING : UNUSED};
        if (checks) fetch_ahead(filter, rows, thresholds, each, candidates + count);
        const float ceiling = checks ? check(checks, filter, sky, each, &tested, &visit, &windows) : INFINITY;
        if (!ceiling) continue;
        weigh_detectors(filter, rows, trials, visit.start, &windows);
        /* A peak at the edge of a cell may be a candidate only in the next. */
        visit.start -= visit.samples / 2, visit.samples *= 2;
        for (int d = 0; d < detectors; d++) {
            const int32_t *lags = rows->lags + 2 * (each->seed * detectors + d);
            fill_window(filter, EXACT, sky, d, trials[d], visit.start + lags[0],
                        visit.start + visit.samples - 1 + lags[1], &windows);
        }
        best.first = visit.start - shifts[each->seed][1];
        best.count = shifts[each->seed][1] - shifts[each->seed][0] + visit.samples;
        if (!visit_points(sky, &windows, &visit, &best)) continue;
        for (int64_t i = 0; i < best.count; i++) {
            if (best.power[i] < visit.least_snr * visit.least_snr || best.power[i] > ceiling * ceiling) continue;
            Peak *peak = one_more(&list);
            if (!peak) return free(list.times), -1;
            *peak = (Peak){each->template, each->row};
            take_best(sky, detectors, &windows, &best, i, peak);
        }
    }
    found = keep_maxima(rows, sky, &list, found, capacity, peaks);
    free(list.times);
    return found;
}

void refine_peaks(const Filter *filter, const Rows *rows, const Sky *sky, int64_t points_each, int64_t count,
                  Peak *peaks) {
    const int detectors = rows->detectors;
    Windows windows = {0};
    Best best = {.count = rows->cell_samples};
    for (Peak *peak = peaks; peak < peaks + count; peak++) {
        if (peak == peaks || peak->template != peak[-1].template) load_template(filter, peak->template);
        best.first = peak->sample - best.count / 2;
        const Visit visit = {detectors, rows->detectors_needed, -1, peak->point, peak->point + points_each, best.first,
                             best.count, sqrtf(peak->power), rows->single_snr};
        for (int d = 0; d < detectors; d++) {
            int64_t shifts[2];
            shift_range(sky, d, visit.first_point, visit.end_point, shifts);
            fill_window(filter, EXACT, sky, d, rows->sources[(int64_t)peak->row * detectors + d],
                        best.first + shifts[0], best.first + best.count - 1 + shifts[1], &windows);
            windows.sigma[d] = peak->sigma[d];
        }
        if (!visit_points(sky, &windows, &visit, &best)) memset(best.power, 0, best.count * sizeof *best.power);
        int64_t chosen = -1;
        for (int64_t i = GREATER(-best.first, 0); i < LESSER(best.count, rows->trial_samples - best.first); i++)
            if (best.power[i] >= peak->power && (chosen < 0 || best.power[i] > best.power[chosen])) chosen = i;
        if (chosen < 0) peak->power = 0;
        else take_best(sky, detectors, &windows, &best, chosen, peak);
    }
}
