/* Vectors of 16-bit fractions, which hold twice the lanes of floats and round alike on every processor. */
#pragma once

#include "simd.h"

enum { SHORT_WIDTH = VECTOR_BYTES / 2 };
typedef int16_t shorts __attribute__((vector_size(VECTOR_BYTES), aligned(2), may_alias));

#define SHORTS_AT(pointer) (*(shorts *)(pointer))

#if VECTOR_BYTES == 64
#define LANEWISE(name, intrinsic, plain) \
    INLINE shorts name(shorts a, shorts b) { return (shorts)_mm512_##intrinsic((__m512i)a, (__m512i)b); }
#elif VECTOR_BYTES == 32
#define LANEWISE(name, intrinsic, plain) \
    INLINE shorts name(shorts a, shorts b) { return (shorts)_mm256_##intrinsic((__m256i)a, (__m256i)b); }
#else
#define LANEWISE(name, intrinsic, plain)                           \
    INLINE shorts name(shorts a, shorts b) {                       \
        int16_t x[SHORT_WIDTH], y[SHORT_WIDTH], out[SHORT_WIDTH];  \
        SHORTS_AT(x) = a, SHORTS_AT(y) = b;                        \
        for (int i = 0; i < SHORT_WIDTH; i++) out[i] = (plain);    \
        return SHORTS_AT(out);                                     \
    }
#endif

LANEWISE(product, mulhrs_epi16, (x[i] * y[i] + 16384) >> 15)
LANEWISE(clipped_sum, adds_epi16, LESSER(GREATER(x[i] + y[i], -32768), 32767))
LANEWISE(unsigned_product, mulhi_epu16, (uint32_t)(uint16_t)x[i] * (uint16_t)y[i] >> 16)
LANEWISE(unsigned_sum, adds_epu16, LESSER((uint16_t)x[i] + (uint16_t)y[i], 65535))
LANEWISE(unsigned_greater, max_epu16, GREATER((uint16_t)x[i], (uint16_t)y[i]))

/* A bit for each lane in which unsigned `values` reach `least`. */
INLINE uint32_t short_lanes_reaching(shorts values, shorts least) {
#if VECTOR_BYTES == 64
    return _mm512_cmpge_epu16_mask((__m512i)values, (__m512i)least);
#elif VECTOR_BYTES == 32
    const __m256i reached = (__m256i)(unsigned_greater(values, least) == values);
    return _mm_movemask_epi8(_mm_packs_epi16(_mm256_castsi256_si128(reached), _mm256_extracti128_si256(reached, 1)));
#else
    uint32_t bits = 0;
    for (int lane = 0; lane < SHORT_WIDTH; lane++)
        bits |= (uint32_t)((uint16_t)values[lane] >= (uint16_t)least[lane]) << lane;
    return bits;
#endif
}

/* The first or second half of the lanes. */
INLINE floats unsigned_floats(shorts values, const int half) {
#if VECTOR_BYTES == 64
    const __m256i part = half ? _mm512_extracti64x4_epi64((__m512i)values, 1) : _mm512_castsi512_si256((__m512i)values);
    return _mm512_cvtepi32_ps(_mm512_cvtepu16_epi32(part));
#elif VECTOR_BYTES == 32
    const __m128i part = half ? _mm256_extracti128_si256((__m256i)values, 1) : _mm256_castsi256_si128((__m256i)values);
    return _mm256_cvtepi32_ps(_mm256_cvtepu16_epi32(part));
#else
    floats converted;
    for (int lane = 0; lane < WIDTH; lane++) converted[lane] = (uint16_t)values[half * WIDTH + lane];
    return converted;
#endif
}

/* One value in every lane. Tables hold it twice over, since 32 bits are broadcast as they are loaded. */
INLINE shorts from_doubled(int32_t pair) { return (shorts)(pair - (ints){0}); }
INLINE int32_t doubled(int32_t value) { return (int32_t)(((uint32_t)value & 0xffff) * 0x10001); }
