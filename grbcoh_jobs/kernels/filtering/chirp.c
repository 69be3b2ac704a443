/* A post-Newtonian chirp at evenly spaced frequencies. */
#include "simd.h"

/* amplitude * exp(-2 pi i cycles), with cycles = sum over k of (series[k] + log_series[k] log x) x^(k - 5).
 * The amplitude is multiplied by one straight line, and another is added to the cycles. */
INLINE void chirp_between_knots(int count, const double *restrict x, const double *restrict log_x,
                                const double *restrict x_to_minus_5, const float *restrict amplitude,
                                const double *restrict series, const double *restrict log_series, float gain,
                                float gain_step, double extra, double extra_step, cfloat *restrict out) {
    const double rounder = 6755399441055744.0; /* adding 1.5 * 2^52 drops the fraction */
    for (int i = 0; i < count; i++) {
        double sum = series[7];
        sum = sum * x[i] + series[6] + log_series[6] * log_x[i];
        sum = sum * x[i] + series[5] + log_series[5] * log_x[i];
        for (int k = 4; k >= 0; k--) sum = sum * x[i] + series[k];
        double cycles = sum * x_to_minus_5[i] + extra + extra_step * i;
        const cfloat turn = turned_back(cycles - ((cycles + rounder) - rounder));
        const float height = amplitude[i] * (gain + gain_step * i);
        out[i].re = height * turn.re, out[i].im = height * turn.im;
    }
}

void chirp(int64_t first, int64_t end, const double *x, const double *log_x, const double *x_to_minus_5,
           const float *amplitude, const double *series, const double *log_series, int64_t knot_bins,
           const double *gains, const double *extras, cfloat *out) {
    for (int64_t k = first, knot = first / knot_bins; k < end; k = ++knot * knot_bins) {
        const int64_t past_knot = k - knot * knot_bins;
        const int64_t stop = (knot + 1) * knot_bins < end ? (knot + 1) * knot_bins : end;
        const double gain_step = (gains[knot + 1] - gains[knot]) / knot_bins;
        const double extra_step = (extras[knot + 1] - extras[knot]) / knot_bins;
        chirp_between_knots(stop - k, x + k, log_x + k, x_to_minus_5 + k, amplitude + k, series, log_series,
                            gains[knot] + gain_step * past_knot, gain_step, extras[knot] + extra_step * past_knot,
                            extra_step, out + k);
    }
}
