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

/* A bit for each of WIDTH points whose weights could reach a power, if every detector were at its loudest. */
INLINE uint32_t weigh_enough(const Sky *sky, const int detectors, const Windows *windows, int64_t first_point,
                             floats power) {
    floats sum = {0}, norm = {0};
    for (int d = 0; d < detectors; d++) {
        const floats weight = AT(sky->sizes + d * (sky->points + PADDING) + first_point) * windows->sigma[d];
        sum += weight * windows->most[d], norm += weight * weight;
    }
    return lanes_reaching(sum * sum, norm * power);
}

typedef struct {
    float peak_power, slope;
    floats total;
} Sum;

INLINE void add_times(Sum *sum, float weight, floats power, floats for_left) {
    const floats below = power - sum->peak_power, gap = 2 * greater_floats(for_left, -for_left);
    const floats both = exponentials_of(below * sum->slope) + exponentials_of((below - gap) * sum->slope);
    sum->total += select_floats(below <= 1e-4f * sum->peak_power, both * (weight / 2), (floats){0});
}

INLINE int visit_with(const int detectors, const Sky *sky, const Windows *windows, const Visit *visit, Best *best,
                      Sum *sum) {
    const float least_power = visit->least_snr * visit->least_snr;
    float spare_power = -least_power;
    for (int d = 0; d < detectors; d++) spare_power += windows->most[d] * windows->most[d];
    if (!(spare_power >= 0)) return 0;
    int32_t extents[MAX_DETECTORS][2];
    for (int d = 0; d < detectors; d++) loud_extent(windows, d, spare_power, extents[d]);
    if (best) memset(best->power, 0, best->count * sizeof *best->power);
    const int base = GREATER(visit->anchor, 0);
    int reached = 0;
    for (int64_t first = visit->first_point; first < visit->end_point; first += WIDTH) {
        const int32_t *shifts = sky->shifts + first;
        ints fits = INTS_AT(LANE_NUMBERS) < (int32_t)(visit->end_point - first);
        for (int d = 0; d < detectors; d++) {
            const ints lag =
                INTS_AT(shifts + d * (sky->points + PADDING)) - INTS_AT(shifts + base * (sky->points + PADDING));
            fits &= (lag >= extents[d][0] - extents[base][1]) & (lag <= extents[d][1] - extents[base][0]);
        }
        uint32_t lanes = lanes_set(fits);
        const floats least_powers = least_power + AT(sky->penalties + first) * visit->penalty_share;
        if (lanes && sky->circular) lanes &= weigh_enough(sky, detectors, windows, first, least_powers);
        for (; lanes; lanes &= lanes - 1) {
            const int64_t point = first + __builtin_ctz(lanes);
            const float needed = least_powers[point - first];
            const int64_t start = visit->start - (visit->anchor < 0 ? 0 : shift_of(sky, visit->anchor, point));
            for (int64_t time = start; time < start + visit->samples; time += WIDTH) {
                if (!could_reach(sky, detectors, windows, point, time, needed)) continue;
                floats for_left;
                const floats power = coherent_power(sky, detectors, windows, visit, point, time, &for_left);
                if (sum) {
                    const float weight = sky->probabilities[point] * volume_of(sky, detectors, windows->sigma, point);
                    add_times(sum, weight, select_floats(power >= needed, power, filled_with(-1e9f)), for_left);
                    continue;
                }
                if (!lanes_reaching(power, filled_with(needed))) continue;
                if (!best) return 1;
                float *held = best->power + time - best->first;
                int32_t *choice = best->choice + time - best->first;
                const ints is_better = power > AT(held);
                AT(held) = select_floats(is_better, power, AT(held)), reached = 1;
                INTS_AT(choice) =
                    (is_better & ((int32_t)(2 * point) - (for_left < 0))) | (~is_better & INTS_AT(choice));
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
