/* Loops over frequency: the template, its product with the data, and sums over sub-bands. */
#include <Python.h>
#include <math.h>

#include "simd.h"

/* The kernels are called through ctypes; this empty module only lets Python find the library. */
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_compiled", .m_size = -1};
PyMODINIT_FUNC PyInit__compiled(void) { return PyModule_Create(&module); }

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
        /* Taylor series of half the angle, which is within pi/2, then the double-angle rule: good to 1e-6. */
        float half = (float)(cycles - ((cycles + rounder) - rounder)) * (float)M_PI, h2 = half * half;
        float sine = half * (1 + h2 * (-1 / 6.f + h2 * (1 / 120.f + h2 * (-1 / 5040.f
                     + h2 * (1 / 362880.f - h2 * (1 / 39916800.f))))));
        float cosine = 1 + h2 * (-1 / 2.f + h2 * (1 / 24.f + h2 * (-1 / 720.f
                       + h2 * (1 / 40320.f - h2 * (1 / 3628800.f)))));
        float height = amplitude[i] * (gain + gain_step * i);
        out[i].re = height * (1 - 2 * sine * sine);
        out[i].im = height * (-2 * sine * cosine);
    }
}

/* A post-Newtonian chirp on the bins [first, end), with a gain and extra cycles given at every knot_bins. */
KERNEL void chirp(int64_t first, int64_t end, const double *x, const double *log_x, const double *x_to_minus_5,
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

enum { RUN = 256 };
typedef struct { double re, im; } cdouble;

INLINE cdouble times(cdouble a, cdouble b) { return (cdouble){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }

INLINE cdouble turns(double count) {
    double angle = 2 * M_PI * (count - floor(count));
    return (cdouble){cos(angle), sin(angle)};
}

/* The sum of data * conj(template) * conj(unwind) over at most RUN bins. */
INLINE cdouble run_sum(const cfloat *data, const cfloat *template, const cfloat *unwind, int count) {
    vec by_real = {0}, by_imag = {0};
    int i = 0;
    for (; i + 4 <= count; i += 4) {
        vec a = LOAD(data + i), b = LOAD(template + i), phase = LOAD(unwind + i), product = TIMES_CONJUGATE(a, b);
        by_real += product * REAL_PARTS(phase);
        by_imag += product * IMAG_PARTS(phase);
    }
    vec lanes = by_real - TIMES_I(by_imag);
    cfloat sum = sum_of(&lanes);
    for (; i < count; i++) {
        cfloat term = times_conjugate(times_conjugate(data[i], template[i]), unwind[i]);
        sum.re += term.re, sum.im += term.im;
    }
    return (cdouble){sum.re, sum.im};
}

/* The inverse Fourier sum of data * conj(template) at one time, a fraction of the block, over the bins from `first`
 * to each of the ascending edges. Each sum fades out over `width` bins around its edge, as smooth_step does in Python.
 * The time's phase factor is a short table times one factor for each run of bins. */
KERNEL void partial_sums(const cfloat *data, const cfloat *template, int64_t first, int64_t end, double time_fraction,
                         int64_t count, const double *edges, double width, cfloat *out) {
    cfloat unwind[RUN], faded[RUN];
    cdouble step = turns(time_fraction), run_step = {1, 0}, below = {0, 0};
    for (int i = 0; i < RUN; i++, run_step = times(run_step, step)) unwind[i] = (cfloat){run_step.re, -run_step.im};
    for (int64_t edge = 0; edge < count; edge++) {
        const double fade_start = edges[edge] - width / 2;
        const int64_t whole_end = fmin(fmax(ceil(fade_start), first), end);
        const int64_t fade_end = fmin(fade_start + width + 1, end);
        cdouble phase = turns(time_fraction * first);
        for (int64_t k = first; k < whole_end; k += RUN, phase = times(phase, run_step)) {
            const int bins = whole_end - k < RUN ? whole_end - k : RUN;
            cdouble sum = times(run_sum(data + k, template + k, unwind, bins), phase);
            below.re += sum.re, below.im += sum.im;
        }
        first = whole_end;
        cdouble total = below;
        for (int64_t k = first; k < fade_end; k += RUN) {
            const int bins = fade_end - k < RUN ? fade_end - k : RUN;
            const float offset = (k - fade_start) / width, slope = 1 / width;
            for (int i = 0; i < bins; i++) {
                float u = offset + i * slope, weight = u < 1 ? 1 - u * u * (3 - 2 * u) : 0;
                faded[i] = (cfloat){unwind[i].re * weight, unwind[i].im * weight};
            }
            cdouble sum = times(run_sum(data + k, template + k, faded, bins), turns(time_fraction * k));
            total.re += sum.re, total.im += sum.im;
        }
        out[edge] = (cfloat){total.re, total.im};
    }
}
