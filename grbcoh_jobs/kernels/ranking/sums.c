/* The odds' sum over the sky and time around each peak. */
#include <stdlib.h>

#include "peak.h"

/* The detector that adds most to a peak's coherent SNR. */
INLINE int anchor_of(const Sky *sky, int detectors, const Peak *peak) {
    int anchor = 0;
    float parts[MAX_DETECTORS];
    for (int d = 0; d < detectors; d++) {
        parts[d] = size_of(sky, d, peak->point) * peak->sigma[d] * sqrtf(power(peak->snr[d]));
        if (parts[d] > parts[anchor]) anchor = d;
    }
    return anchor;
}

/* A peak stays if its anchor is this much louder in power, as when a glitch in another detector pulls the loudest. */
static const float OWN_ANCHOR_GAIN = 1.1;

int64_t drop_summed(const Rows *rows, const Sky *sky, Peak *peaks, int64_t count) {
    for (Peak *peak = peaks, *first = peaks; peak < peaks + count; peak++) {
        if (peak->row != first->row) first = peak;
        const int d = anchor_of(sky, rows->detectors, peak);
        const int64_t arrival = peak->sample + shift_of(sky, d, peak->point);
        for (const Peak *other = first; other < peaks + count && other->row == peak->row; other++)
            if (other->power > peak->power && OWN_ANCHOR_GAIN * power(other->snr[d]) >= power(peak->snr[d]) &&
                labs(other->sample + shift_of(sky, d, other->point) - arrival) < rows->summed_samples)
                peak->template = -1;
    }
    int64_t kept = 0;
    for (int64_t n = 0; n < count; n++)
        if (peaks[n].template >= 0) peaks[kept++] = peaks[n];
    return kept;
}

/* The sum reaches down to this much less power than the peak's, each less this share of its sky-prior penalty. */
static const float SUMMED_DEPTH = 12, SUMMED_PENALTY_SHARE = 0.8;
/* The errors of estimates cancel in the sum over a quieter peak than this. */
static const float MOST_ESTIMATED_POWER = 100;

/* Eq. (14). */
void sum_over_sky(const Filter *filter, const Rows *rows, const Sky *sky, int64_t count,
                  const Peak *peaks, const float *slopes, float *sums, float *volumes) {
    const int detectors = rows->detectors, reach = rows->summed_samples;
    Windows windows = {0};
    float usual_volume = 0;
    for (int64_t n = 0; n < count; n++) {
        const Peak *peak = peaks + n;
        if (!n || peak->template != peak[-1].template) {
            load_template(filter, peak->template);
            usual_volume = mean_volume(sky, detectors, filter->shape->sigma);
        }
        const int anchor = anchor_of(sky, detectors, peak);
        const int64_t arrival = peak->sample + shift_of(sky, anchor, peak->point);
        const float least_power = peak->power - SUMMED_PENALTY_SHARE * sky->penalties[peak->point] - SUMMED_DEPTH;
        const Visit visit = {detectors, 0, anchor, 0, sky->points, arrival - reach, 2 * reach,
                             sqrtf(GREATER(least_power, 1e-6f)), 0, SUMMED_PENALTY_SHARE,
                             peak->power < MOST_ESTIMATED_POWER ? FINAL : SCREENING};
        for (int d = 0; d < detectors; d++) {
            const int32_t *lags = rows->lags + 2 * (anchor * detectors + d);
            fill_window(filter, EXACT, sky, d, rows->sources[(int64_t)peak->row * detectors + d], visit.start + lags[0],
                        visit.start + visit.samples - 1 + lags[1], &windows);
            windows.sigma[d] = peak->sigma[d];
        }
        sums[n] = sum_points(sky, &windows, &visit, peak->power, slopes[n]) / usual_volume;
        volumes[n] = volume_of(sky, detectors, peak->sigma, peak->point) / usual_volume;
    }
}
