/* Portable vectors, as wide as the instruction set that this copy of the kernels is compiled for. */
#pragma once

#include <math.h>
#include <string.h>

#include "api.h"

#ifdef __x86_64__
#include <immintrin.h>
#endif

#if defined(__AVX512BW__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

enum { WIDTH = VECTOR_BYTES / 4 };

typedef float floats __attribute__((vector_size(VECTOR_BYTES), aligned(4), may_alias));
typedef int32_t ints __attribute__((vector_size(VECTOR_BYTES), aligned(4), may_alias));

#define AT(pointer) (*(floats *)(pointer))
#define INTS_AT(pointer) (*(ints *)(pointer))
#define LESSER(a, b) ((a) < (b) ? (a) : (b))
#define GREATER(a, b) ((a) > (b) ? (a) : (b))

static const int32_t LANE_NUMBERS[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};

INLINE float power(cfloat z) { return z.re * z.re + z.im * z.im; }
INLINE cfloat times(cfloat a, cfloat b) { return (cfloat){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE floats select_floats(ints mask, floats yes, floats no) {
    return (floats)((mask & (ints)yes) | (~mask & (ints)no));
}

/* 0 up to position 0 and 1 from position 1, as in waveforms.py. */
INLINE float smooth_step(float position) {
    const float clipped = LESSER(GREATER(position, 0), 1);
    return clipped * clipped * (3 - 2 * clipped);
}

/* exp(-2 pi i cycles) for half a cycle at most: Taylor series of half the angle, then doubled. Good to 1e-6. */
INLINE cfloat turned_back(float cycles) {
    const float half = cycles * (float)M_PI, h2 = half * half;
    const float sine = half * (1 + h2 * (-1 / 6.f + h2 * (1 / 120.f + h2 * (-1 / 5040.f
                       + h2 * (1 / 362880.f - h2 * (1 / 39916800.f))))));
    const float cosine = 1 + h2 * (-1 / 2.f + h2 * (1 / 24.f + h2 * (-1 / 720.f
                         + h2 * (1 / 40320.f - h2 * (1 / 3628800.f)))));
    return (cfloat){1 - 2 * sine * sine, -2 * sine * cosine};
}

INLINE float sum_of(floats lanes) {
#if VECTOR_BYTES == 64
    return _mm512_reduce_add_ps(lanes);
#elif VECTOR_BYTES == 32
    const __m128 half = _mm256_castps256_ps128(lanes) + _mm256_extractf128_ps(lanes, 1);
    return (half[0] + half[2]) + (half[1] + half[3]);
#else
    return (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
#endif
}

INLINE floats greater_floats(floats a, floats b) { return select_floats(a > b, a, b); }

INLINE float greatest_of(floats lanes) {
#if VECTOR_BYTES == 64
    return _mm512_reduce_max_ps(lanes);
#else
    float most = lanes[0];
    UNROLLED for (int lane = 1; lane < WIDTH; lane++) most = GREATER(most, lanes[lane]);
    return most;
#endif
}

/* A bit for each lane in which a comparison holds. */
INLINE uint32_t lanes_set(ints mask) {
#if VECTOR_BYTES == 64
    return _mm512_movepi32_mask((__m512i)mask);
#elif VECTOR_BYTES == 32
    return _mm256_movemask_ps((__m256)mask);
#else
    return (mask[0] & 1) | (mask[1] & 2) | (mask[2] & 4) | (mask[3] & 8);
#endif
}

INLINE uint32_t lanes_reaching(floats values, floats least) {
#if VECTOR_BYTES == 64
    return _mm512_cmp_ps_mask(values, least, _CMP_GE_OQ);
#else
    return lanes_set(values >= least);
#endif
}

INLINE floats roots_of(floats values) {
    floats roots;
    for (int lane = 0; lane < WIDTH; lane++) roots[lane] = sqrtf(values[lane]);
    return roots;
}

/* Good to 4e-4, for values above 0. */
INLINE floats rough_roots_of(floats values) {
#if VECTOR_BYTES == 64
    return values * _mm512_rsqrt14_ps(values);
#elif VECTOR_BYTES == 32
    return values * _mm256_rsqrt_ps(values);
#else
    return roots_of(values);
#endif
}

INLINE floats filled_with(float value) { return value - (floats){0}; }

/* Good to 1e-5. What lies below -80 counts as that, and likewise above 80. */
INLINE floats exponentials_of(floats values) {
    const floats twos = -greater_floats(-greater_floats(values, filled_with(-80)), filled_with(-80)) * (float)M_LOG2E;
    const ints whole = __builtin_convertvector(twos + 127.5f, ints);
    const floats x = (twos - __builtin_convertvector(whole - 127, floats)) * (float)M_LN2;
    return (floats)(whole << 23) * (1 + x * (1 + x * (1 / 2.f + x * (1 / 6.f + x * (1 / 24.f + x * (1 / 120.f))))));
}

INLINE ints widened(const uint16_t *values) {
#if VECTOR_BYTES == 64
    return (ints)_mm512_cvtepu16_epi32(_mm256_loadu_si256((const __m256i *)values));
#elif VECTOR_BYTES == 32
    return (ints)_mm256_cvtepu16_epi32(_mm_loadu_si128((const __m128i *)values));
#else
    return (ints){values[0], values[1], values[2], values[3]};
#endif
}

INLINE floats gathered(const float *table, ints indices) {
#if VECTOR_BYTES == 64
    return _mm512_i32gather_ps((__m512i)indices, table, 4);
#elif VECTOR_BYTES == 32
    return _mm256_i32gather_ps(table, (__m256i)indices, 4);
#else
    return (floats){table[indices[0]], table[indices[1]], table[indices[2]], table[indices[3]]};
#endif
}

/* The lanes of two vectors in turns: those of their first halves, or of their second. */
INLINE floats interleaved(floats a, floats b, const int half) {
#ifdef __clang__
    floats both;
    UNROLLED for (int lane = 0; lane < WIDTH; lane++) both[lane] = (lane % 2 ? b : a)[(lane + half * WIDTH) / 2];
    return both;
#else
    return __builtin_shuffle(a, b, (INTS_AT(LANE_NUMBERS) + half * WIDTH) / 2 + INTS_AT(LANE_NUMBERS) % 2 * WIDTH);
#endif
}

/* The count is a multiple of WIDTH. */
INLINE float dot(const float *first, const float *second, int64_t count) {
    floats sum = {0};
    for (int64_t i = 0; i < count; i += WIDTH) sum += AT(first + i) * AT(second + i);
    return sum_of(sum);
}

/* Unless the count is a multiple of WIDTH, the values need PADDING. */
INLINE float sum_between(const float *values, int64_t first, int64_t end) {
    floats sum = {0};
    for (; first + WIDTH <= end; first += WIDTH) sum += AT(values + first);
    if (first >= end) return sum_of(sum);
    return sum_of(sum + (floats)((ints)AT(values + first) & (INTS_AT(LANE_NUMBERS) < (int32_t)(end - first))));
}
