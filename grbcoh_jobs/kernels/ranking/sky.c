#include <stddef.h>

#include "sky.h"

void fill_window(const Filter *filter, Precision precision, const Sky *sky, int detector, int64_t trial, int64_t first,
                 int64_t last, Windows *windows) {
    const int64_t count = windows->count[detector] = last - first + DELAY_TAPS;
    const float gain = precision == EXACT ? sky->gain : 1;
    float *re = windows->re[detector] + MARGIN, *im = windows->im[detector] + MARGIN,
          *bound = windows->bound[detector] + MARGIN;
    windows->first[detector] = first - 1 - MARGIN;
    read_window(filter, precision, detector, trial, first - 1, count, re, im);
    for (int64_t i = count; i < count + MARGIN; i += WIDTH) AT(re + i) = AT(im + i) = AT(bound + i) = (floats){0};
    floats most = {0};
    for (int64_t i = 0; i < count; i += WIDTH) {
        const ints place = INTS_AT(LANE_NUMBERS) + (int32_t)i;
        const floats here = AT(re + i) * AT(re + i) + AT(im + i) * AT(im + i);
        const floats next = AT(re + i + 1) * AT(re + i + 1) + AT(im + i + 1) * AT(im + i + 1);
        const floats power =
            select_floats((place > 0) & (place < (int32_t)count - 2), greater_floats(here, next), (floats){0});
        AT(bound + i) = roots_of(power) * gain, most = greater_floats(AT(bound + i), most);
    }
    windows->most[detector] = greatest_of(most);
}

/* The two real patterns on which SNRs are projected, as in coherence.signal_basis. Circular ones share a norm. */
INLINE void signal_axes(const Sky *sky, int detectors, const float *sigma, int64_t point, cfloat *axes) {
    float norm = 1e-30f;
    for (int d = 0; d < detectors; d++) {
        const cfloat response = sky->response[point * detectors + d];
        norm += power(axes[d] = (cfloat){response.re * sigma[d], response.im * sigma[d]});
    }
    if (sky->circular) {
        const float scale = 1 / sqrtf(norm);
        for (int d = 0; d < detectors; d++) axes[d].re *= scale, axes[d].im *= scale;
        return;
    }
    double plus = 0, cross = 0, mixed = 0;
    for (int d = 0; d < detectors; d++) {
        plus += (double)axes[d].re * axes[d].re, cross += (double)axes[d].im * axes[d].im;
        mixed += (double)axes[d].re * axes[d].im;
    }
    const double angle = atan2(2 * mixed, plus - cross) / 2, cosine = cos(angle), sine = sin(angle);
    const double spread = hypot(plus - cross, 2 * mixed), strong = (plus + cross + spread) / 2, weak = strong - spread;
    const double least = strong * sky->weakest_polarization * sky->weakest_polarization;
    const double to_strong = strong > 0 ? 1 / sqrt(strong) : 0, to_weak = weak > least ? 1 / sqrt(weak) : 0;
    for (int d = 0; d < detectors; d++)
        axes[d] = (cfloat){(axes[d].re * cosine + axes[d].im * sine) * to_strong,
                           (axes[d].im * cosine - axes[d].re * sine) * to_weak};
}

/* Whether the detectors' SNRs, if they were in phase, could reach a power at one of WIDTH geocentre times. */
INLINE int could_reach(const Sky *sky, const int detectors, const Windows *windows, int64_t point, int64_t time,
                       float power) {
    floats sum = {0};
    float norm = 0;
    for (int d = 0; d < detectors; d++) {
        const floats bound = AT(windows->bound[d] + time + shift_of(sky, d, point) - windows->first[d]);
        const float weight = size_of(sky, d, point) * windows->sigma[d];
        sum += sky->circular ? bound * weight : bound * bound, norm += weight * weight;
    }
    return sky->circular ? lanes_reaching(sum * sum, filled_with(power * norm))
                         : lanes_reaching(sum, filled_with(power));
}

INLINE void delayed_snr(const Sky *sky, int detectors, const Windows *windows, int d, int64_t point, int64_t time,
                        floats *re, floats *im) {
    const int64_t at = time + shift_of(sky, d, point) - 1 - windows->first[d];
    const cfloat *taps = sky->delay_taps + (point * detectors + d) * DELAY_TAPS;
    *re = *im = (floats){0};
    UNROLLED for (int i = 0; i < DELAY_TAPS; i++) {
        const floats x = AT(windows->re[d] + at + i), y = AT(windows->im[d] + at + i);
        *re += x * taps[i].re + y * taps[i].im, *im += y * taps[i].re - x * taps[i].im;
    }
}

void snr_of_point(const Sky *sky, int detectors, const Windows *windows, int64_t point, int64_t time, cfloat *snr) {
    for (int d = 0; d < detectors; d++) {
        floats re, im;
        delayed_snr(sky, detectors, windows, d, point, time, &re, &im);
        snr[d] = (cfloat){re[0], im[0]};
    }
}

/* The coherent power at WIDTH times, or 0 where too few detectors are loud. `for_left` is half of what the left
 * handedness has more than the right. */
INLINE floats coherent_power(const Sky *sky, const int detectors, const Windows *windows, const Visit *visit,
                             int64_t point, int64_t time, floats *for_left) {
    cfloat axes[MAX_DETECTORS];
    signal_axes(sky, detectors, windows->sigma, point, axes);
    floats plus_re = {0}, plus_im = {0}, cross_re = {0}, cross_im = {0}, re, im;
    ints loud = {0};
    for (int d = 0; d < detectors; d++) {
        delayed_snr(sky, detectors, windows, d, point, time, &re, &im);
        loud -= re * re + im * im >= visit->single_snr * visit->single_snr;
        plus_re += re * axes[d].re, plus_im += im * axes[d].re;
        cross_re += re * axes[d].im, cross_im += im * axes[d].im;
    }
    floats power = plus_re * plus_re + plus_im * plus_im + cross_re * cross_re + cross_im * cross_im;
    *for_left = (floats){0};
    if (sky->circular) { /* |plus + i cross|^2 is left-handed, and |plus - i cross|^2 right-handed */
        *for_left = 2 * (plus_im * cross_re - plus_re * cross_im);
        power += greater_floats(*for_left, -*for_left);
    }
    return select_floats(loud >= visit->detectors_needed, power, (floats){0});
}

/* The first and last sample at which a detector is loud enough, even with the others at their loudest. */
INLINE void loud_extent(const Windows *windows, int d, float spare_power, int32_t extent[2]) {
    const floats needed = filled_with(sqrtf(GREATER(windows->most[d] * windows->most[d] - spare_power, 0)) * 0.9999f);
    extent[0] = INT32_MAX / 2, extent[1] = INT32_MIN / 2;
    for (int64_t i = MARGIN; i < MARGIN + windows->count[d]; i += WIDTH) {
        const uint32_t lanes = lanes_reaching(AT(windows->bound[d] + i), needed);
        if (!lanes) continue;
        extent[0] = LESSER(extent[0], windows->first[d] + i + __builtin_ctz(lanes));
        extent[1] = windows->first[d] + i + 31 - __builtin_clz(lanes);
    }
}

/* What is known before any point is looked at. Times are those of the `base` detector. */
typedef struct {
    int base;
    float spare_power;
    int64_t first, end;
    int32_t lags[MAX_DETECTORS][2];            /* those at which a detector is loud enough */
    float loudest[MAX_DETECTORS][WINDOW_ROOM]; /* its weighted SNR at any of these times, from its least lag on */
} Reach;

INLINE int find_reach(const int detectors, const Windows *windows, const Visit *visit, Reach *reach) {
    reach->base = GREATER(visit->anchor, 0), reach->spare_power = -visit->least_snr * visit->least_snr;
    for (int d = 0; d < detectors; d++) reach->spare_power += windows->most[d] * windows->most[d];
    if (!(reach->spare_power >= 0)) return 0;
    int32_t extents[MAX_DETECTORS][2];
    for (int d = 0; d < detectors; d++) loud_extent(windows, d, reach->spare_power, extents[d]);
    reach->first = extents[reach->base][0], reach->end = extents[reach->base][1] + 1;
    if (visit->anchor >= 0) {
        reach->first = GREATER(reach->first, visit->start);
        reach->end = LESSER(reach->end, visit->start + visit->samples);
    }
    if (reach->first >= reach->end) return 0;
    for (int d = 0; d < detectors; d++) {
        int32_t *lags = reach->lags[d];
        lags[0] = d == reach->base ? 0 : extents[d][0] - (reach->end - 1);
        lags[1] = d == reach->base ? 0 : extents[d][1] - reach->first;
        const float *bound = windows->bound[d] + lags[0] - windows->first[d];
        for (int64_t lag = 0; visit->anchor >= 0 && lag <= lags[1] - lags[0]; lag += WIDTH) {
            floats most = {0};
            for (int64_t time = reach->first; time < reach->end; time++)
                most = greater_floats(most, AT(bound + time + lag));
            AT(reach->loudest[d] + lag) = most;
        }
    }
    return 1;
}

/* A bit for each of WIDTH points whose delays and weights could reach their powers. `norms` gets their squared ones. */
INLINE uint32_t points_in_reach(const Sky *sky, const int detectors, const Windows *windows, const Visit *visit,
                                const Reach *reach, int64_t first, floats least_powers, floats *norms) {
    const int64_t stride = sky->points + PADDING;
    ints fits = INTS_AT(LANE_NUMBERS) < (int32_t)(visit->end_point - first), places[MAX_DETECTORS];
    const ints base_shifts = INTS_AT(sky->shifts + reach->base * stride + first);
    for (int d = 0; d < detectors; d++) {
        const ints lag = INTS_AT(sky->shifts + d * stride + first) - base_shifts;
        fits &= (lag >= reach->lags[d][0]) & (lag <= reach->lags[d][1]), places[d] = lag - reach->lags[d][0];
    }
    const uint32_t lanes = lanes_set(fits);
    if (!lanes || !sky->circular) return lanes;
    floats sum = {0}, most = {0}, weights[MAX_DETECTORS];
    *norms = filled_with(1e-30f);
    for (int d = 0; d < detectors; d++) {
        weights[d] = AT(sky->sizes + d * stride + first) * windows->sigma[d];
        most += weights[d] * windows->most[d], *norms += weights[d] * weights[d];
    }
    const uint32_t heavy = lanes & lanes_reaching(most * most, *norms * least_powers);
    if (!heavy || visit->anchor < 0) return heavy;
    for (int d = 0; d < detectors; d++)
        sum += weights[d] * (d == reach->base ? filled_with(reach->loudest[d][0])
                                              : gathered(reach->loudest[d], places[d] & fits));
    return heavy & lanes_reaching(sum * sum, *norms * least_powers);
}

/* As `coherent_power`, but from the nearest samples, turned by the phase that an inspiral gains in the rest. */
INLINE floats estimated_power(const Sky *sky, const int detectors, const Windows *windows, int64_t point, int64_t time,
                              float scale, floats *for_left) {
    floats re[2] = {{0}}, im[2] = {{0}};
    for (int d = 0; d < detectors; d++) {
        const int64_t at = time + sky->nearest_shifts[point * detectors + d] - windows->first[d];
        const floats x = AT(windows->re[d] + at) * windows->sigma[d], y = AT(windows->im[d] + at) * windows->sigma[d];
        UNROLLED for (int hand = 0; hand < 2; hand++) {
            const cfloat factor = sky->turned_response[(point * detectors + d) * 2 + hand];
            re[hand] = re[hand] + x * factor.re - y * factor.im, im[hand] = im[hand] + x * factor.im + y * factor.re;
        }
    }
    const floats left = (re[0] * re[0] + im[0] * im[0]) * scale, right = (re[1] * re[1] + im[1] * im[1]) * scale;
    *for_left = (left - right) / 2;
    return greater_floats(left, right);
}

/* An estimate errs by less than this share of the detectors' greatest powers. */
static const float ESTIMATE_ERROR = 0.03;

typedef struct {
    float peak_power, slope, louder_power;
    floats total;
} Sum;

INLINE void add_times(Sum *sum, float weight, ints counts, floats power, floats for_left) {
    const floats below = power - sum->peak_power, gap = 2 * greater_floats(for_left, -for_left);
    const floats both = exponentials_of(below * sum->slope) + exponentials_of((below - gap) * sum->slope);
    sum->total += select_floats(counts & (power <= sum->louder_power), both * (weight / 2), (floats){0});
}

INLINE void keep_best(Best *best, int64_t point, int64_t time, floats power, floats for_left) {
    float *held = best->power + time - best->first;
    int32_t *choice = best->choice + time - best->first;
    const ints is_better = power > AT(held);
    AT(held) = select_floats(is_better, power, AT(held));
    INTS_AT(choice) = (is_better & ((int32_t)(2 * point) - (for_left < 0))) | (~is_better & INTS_AT(choice));
}

INLINE int visit_with(const int detectors, const Sky *sky, const Windows *windows, const Visit *visit, Best *best,
                      Sum *sum) {
    Reach reach;
    if (!find_reach(detectors, windows, visit, &reach)) return 0;
    if (best) memset(best->power, 0, (best->count + WIDTH) * sizeof *best->power);
    const Estimates estimates = sky->circular && sky->points > 1 ? visit->estimates : UNUSED;
    const float least_power = visit->least_snr * visit->least_snr;
    const float error = ESTIMATE_ERROR * (reach.spare_power + least_power);
    if (sum) sum->louder_power = sum->peak_power * 1.0001f + (estimates == FINAL ? error : 0);
    int reached = 0;
    for (int64_t first = visit->first_point; first < visit->end_point; first += WIDTH) {
        const floats penalties = AT(sky->penalties + first) * visit->penalty_share;
        const floats least_powers = least_power + penalties;
        if (!lanes_reaching(filled_with(reach.spare_power), penalties)) continue;
        floats norms = {0};
        uint32_t lanes = points_in_reach(sky, detectors, windows, visit, &reach, first, least_powers, &norms);
        for (; lanes; lanes &= lanes - 1) {
            const int lane = __builtin_ctz(lanes);
            const int64_t point = first + lane, shift = shift_of(sky, reach.base, point);
            const int64_t start = visit->anchor < 0 ? visit->start : reach.first - shift;
            const int64_t end = visit->anchor < 0 ? start + visit->samples : reach.end - shift;
            const floats needed = filled_with(least_powers[lane]);
            const float weight = sum ? sky->probabilities[point] * volume_of(sky, detectors, windows->sigma, point) : 0;
            const float scale = estimates ? 1 / norms[lane] : 0;
            for (int64_t time = start; time < end; time += WIDTH) {
                floats for_left, power, most = filled_with(INFINITY);
                if (estimates) {
                    power = estimated_power(sky, detectors, windows, point, time, scale, &for_left);
                    most = power + (estimates == SCREENING ? error : 0);
                    const floats held = best ? AT(best->power + time - best->first) : needed;
                    if (!lanes_reaching(most, greater_floats(needed, held))) continue;
                } else if (!could_reach(sky, detectors, windows, point, time, needed[0])) continue;
                if (estimates != FINAL) power = coherent_power(sky, detectors, windows, visit, point, time, &for_left);
                /* What exceeds its estimate never counts, so skipping by that owes nothing to the thresholds. */
                const ints is_inside = INTS_AT(LANE_NUMBERS) < (int32_t)(end - time);
                const ints counts = is_inside & (power >= needed) & (power <= most);
                if (!lanes_set(counts)) continue;
                if (!best && !sum) return 1;
                if (sum) add_times(sum, weight, counts, power, for_left);
                if (!best) continue;
                keep_best(best, point, time, select_floats(counts, power, (floats){0}), for_left), reached = 1;
            }
        }
    }
    return reached;
}

int visit_points(const Sky *sky, const Windows *windows, const Visit *visit, Best *best) {
    if (visit->detectors == 2) return visit_with(2, sky, windows, visit, best, NULL);
    if (visit->detectors == 3) return visit_with(3, sky, windows, visit, best, NULL);
    return visit_with(visit->detectors, sky, windows, visit, best, NULL);
}

float sum_points(const Sky *sky, const Windows *windows, const Visit *visit, float peak_power, float slope) {
    Sum sum = {peak_power, slope};
    if (visit->detectors == 2) visit_with(2, sky, windows, visit, NULL, &sum);
    else if (visit->detectors == 3) visit_with(3, sky, windows, visit, NULL, &sum);
    else visit_with(visit->detectors, sky, windows, visit, NULL, &sum);
    return sum_of(sum.total);
}

float mean_volume(const Sky *sky, int detectors, const float *sigma) {
    floats sum = {0};
    for (int64_t first = 0; first < sky->points; first += WIDTH) {
        floats norm = {0};
        for (int d = 0; d < detectors; d++) {
            const floats weight = AT(sky->sizes + d * (sky->points + PADDING) + first) * sigma[d];
            norm += weight * weight;
        }
        sum += AT(sky->probabilities + first) * norm * roots_of(norm);
    }
    return sum_of(sum);
}
