/* Loops over frequency: the template, its product with the data, and sums over sub-bands. */
#include <Python.h>
#include <math.h>
#include <string.h>

#include "simd.h"

/* The kernels are called through ctypes; this empty module only lets Python find the library. */
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_compiled", .m_size = -1};
PyMODINIT_FUNC PyInit__compiled(void) { return PyModule_Create(&module); }

/* amplitude * exp(-2 pi i cycles), with cycles = sum over k of (series[k] + log_series[k] log x) x^(k - 5). */
KERNEL void post_newtonian_chirp(int64_t count, const double *restrict x, const double *restrict log_x,
                                 const double *restrict x_to_minus_5, const float *restrict amplitude,
                                 const double *restrict series, const double *restrict log_series,
                                 cfloat *restrict out) {
    const double rounder = 6755399441055744.0; /* adding 1.5 * 2^52 drops the fraction */
    for (int64_t i = 0; i < count; i++) {
        double sum = series[7];
        sum = sum * x[i] + series[6] + log_series[6] * log_x[i];
        sum = sum * x[i] + series[5] + log_series[5] * log_x[i];
        for (int k = 4; k >= 0; k--) sum = sum * x[i] + series[k];
        double cycles = sum * x_to_minus_5[i];
        /* Taylor series of half the angle, which is within pi/2, then the double-angle rule: good to 1e-6. */
        float half = (float)(cycles - ((cycles + rounder) - rounder)) * (float)M_PI, h2 = half * half;
        float sine = half * (1 + h2 * (-1 / 6.f + h2 * (1 / 120.f + h2 * (-1 / 5040.f
                     + h2 * (1 / 362880.f - h2 * (1 / 39916800.f))))));
        float cosine = 1 + h2 * (-1 / 2.f + h2 * (1 / 24.f + h2 * (-1 / 720.f
                       + h2 * (1 / 40320.f - h2 * (1 / 3628800.f)))));
        out[i].re = amplitude[i] * (1 - 2 * sine * sine);
        out[i].im = amplitude[i] * (-2 * sine * cosine);
    }
}

/* out = scale * data * conj(template) on [first, last), and 0 on the rest of [0, size). */
KERNEL void correlate(int64_t size, int64_t first, int64_t last, float scale, const cfloat *data,
                      const cfloat *template, cfloat *out) {
    memset(out, 0, first * sizeof(cfloat));
    int64_t k = first;
    for (; k + 4 <= last; k += 4) {
        vec a = LOAD(data + k), b = LOAD(template + k);
        *(vec *)(out + k) = TIMES_CONJUGATE(a, b) * scale;
    }
    for (; k < last; k++) {
        cfloat product = times_conjugate(data[k], template[k]);
        out[k] = (cfloat){product.re * scale, product.im * scale};
    }
    memset(out + last, 0, (size - last) * sizeof(cfloat));
}

enum { RUN = 256 };

/* The inverse Fourier sum of data * conj(template) at one time, apart for each band between edges.
 * The time is a fraction of the block. Its phase factor is a short table times one factor for each run of bins. */
KERNEL void band_sums(const cfloat *data, const cfloat *template, double time_fraction, int64_t bands,
                      const int64_t *edges, cfloat *out) {
    cfloat unwind[RUN];
    double step_re = cos(2 * M_PI * time_fraction), step_im = sin(2 * M_PI * time_fraction), re = 1, im = 0;
    for (int i = 0; i < RUN; i++) {
        unwind[i] = (cfloat){re, -im};
        double next_re = re * step_re - im * step_im;
        im = re * step_im + im * step_re, re = next_re;
    }
    const double run_re = re, run_im = im;
    for (int64_t band = 0; band < bands; band++) {
        double angle = 2 * M_PI * fmod(time_fraction * edges[band], 1), total_re = 0, total_im = 0;
        re = cos(angle), im = sin(angle);
        for (int64_t k = edges[band]; k < edges[band + 1]; k += RUN) {
            int count = edges[band + 1] - k < RUN ? edges[band + 1] - k : RUN, i = 0;
            vec by_real = {0}, by_imag = {0};
            for (; i + 4 <= count; i += 4) {
                vec a = LOAD(data + k + i), b = LOAD(template + k + i), phase = LOAD(unwind + i);
                vec product = TIMES_CONJUGATE(a, b);
                by_real += product * REAL_PARTS(phase);
                by_imag += product * IMAG_PARTS(phase);
            }
            vec lanes = by_real - TIMES_I(by_imag);
            cfloat sum = sum_of(&lanes);
            for (; i < count; i++) {
                cfloat term = times_conjugate(times_conjugate(data[k + i], template[k + i]), unwind[i]);
                sum.re += term.re, sum.im += term.im;
            }
            total_re += sum.re * re - sum.im * im, total_im += sum.re * im + sum.im * re;
            double next_re = re * run_re - im * run_im;
            im = re * run_im + im * run_re, re = next_re;
        }
        out[band] = (cfloat){total_re, total_im};
    }
}
