/* Portable vector helpers. A vector holds four interleaved complex numbers. */
#ifndef GRBCOH_SIMD_H
#define GRBCOH_SIMD_H

#include <stdint.h>

/* One build serves every worker of a pool: the loader picks the AVX2 copy where the processor has it. */
#if defined(__x86_64__) && defined(__linux__) && !defined(__clang__) && __GNUC__ >= 12
#define KERNEL __attribute__((target_clones("arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__linux__) && !defined(__clang__)
#define KERNEL __attribute__((target_clones("avx2", "default")))
#else
#define KERNEL
#endif
#define INLINE static inline __attribute__((always_inline))

enum { LANES = 8 };

typedef struct { float re, im; } cfloat;
typedef float vec __attribute__((vector_size(32), aligned(4), may_alias));
typedef int32_t ivec __attribute__((vector_size(32), aligned(4), may_alias));
typedef uint64_t wordvec __attribute__((vector_size(32), aligned(4), may_alias));

#ifdef __clang__
#define SHUFFLE_TWO(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE_TWO(a, b, ...) __builtin_shuffle(a, b, (ivec){__VA_ARGS__})
#endif
#define SHUFFLE(v, ...) SHUFFLE_TWO(v, v, __VA_ARGS__)
#define LOAD(pointer) (*(const vec *)(pointer))
#define SWAP_PARTS(v) SHUFFLE(v, 1, 0, 3, 2, 5, 4, 7, 6)
#define REAL_PARTS(v) SHUFFLE(v, 0, 0, 2, 2, 4, 4, 6, 6)
#define IMAG_PARTS(v) SHUFFLE(v, 1, 1, 3, 3, 5, 5, 7, 7)
#define TIMES_I(v) (SWAP_PARTS(v) * (vec){-1, 1, -1, 1, -1, 1, -1, 1})
#define TIMES_CONJUGATE(a, b) ((a) * REAL_PARTS(b) - TIMES_I(a) * IMAG_PARTS(b))
#define ANY(v) ((((wordvec)(v))[0] | ((wordvec)(v))[1] | ((wordvec)(v))[2] | ((wordvec)(v))[3]) != 0)

INLINE float power(cfloat z) { return z.re * z.re + z.im * z.im; }

INLINE cfloat times_conjugate(cfloat a, cfloat b) {
    return (cfloat){a.re * b.re + a.im * b.im, a.im * b.re - a.re * b.im};
}

INLINE cfloat sum_of(const vec *lanes) {
    vec halves = *lanes + SHUFFLE(*lanes, 4, 5, 6, 7, 0, 1, 2, 3);
    return (cfloat){halves[0] + halves[2], halves[1] + halves[3]};
}

/* The sum of values times conjugated weights; count is a multiple of 4. */
INLINE cfloat conjugate_dot(const cfloat *values, const cfloat *weights, int count) {
    vec by_real = {0}, by_imag = {0};
    for (int i = 0; i < count; i += 4) {
        vec value = LOAD(values + i), weight = LOAD(weights + i);
        by_real += value * REAL_PARTS(weight);
        by_imag += value * IMAG_PARTS(weight);
    }
    vec total = by_real - TIMES_I(by_imag);
    return sum_of(&total);
}

#endif
