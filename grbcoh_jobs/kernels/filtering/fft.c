/* An inverse FFT in two passes over a matrix. Each pass transforms eight columns at once, one in each vector lane,
 * so that its butterflies need no shuffles and work inside the first-level cache. */
#include "filtering/fft.h"

typedef float vec __attribute__((vector_size(32), aligned(4), may_alias));
typedef int32_t ivec __attribute__((vector_size(32)));

#ifdef __clang__
#define SHUFFLE_TWO(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE_TWO(a, b, ...) __builtin_shuffle(a, b, (ivec){__VA_ARGS__})
#endif
#define LOAD(pointer) (*(const vec *)(pointer))

/* Memory is read and written in runs of up to TOGETHER cache lines; single lines would waste most of its speed. */
enum { CACHED_LENGTH = 256, CACHED_OUTPUT = 1 << 15, AHEAD = 4 };
typedef struct { vec re, im; } cvec;

INLINE cvec add(cvec a, cvec b) { return (cvec){a.re + b.re, a.im + b.im}; }
INLINE cvec subtract(cvec a, cvec b) { return (cvec){a.re - b.re, a.im - b.im}; }
INLINE cvec add_i(cvec a, cvec b) { return (cvec){a.re - b.im, a.im + b.re}; }
INLINE cvec subtract_i(cvec a, cvec b) { return (cvec){a.re + b.im, a.im - b.re}; }
INLINE cvec scaled(cvec a, float factor) { return (cvec){a.re * factor, a.im * factor}; }
INLINE cvec turned(cvec a, cfloat w) { return (cvec){a.re * w.re - a.im * w.im, a.re * w.im + a.im * w.re}; }

INLINE void butterfly(const int radix, cvec *x) {
    if (radix == 2) {
        cvec sum = add(x[0], x[1]);
        x[1] = subtract(x[0], x[1]), x[0] = sum;
    } else if (radix == 3) {
        cvec sum = add(x[1], x[2]), odd = scaled(subtract(x[1], x[2]), 0.866025404f);
        cvec even = subtract(x[0], scaled(sum, 0.5f));
        x[0] = add(x[0], sum), x[1] = add_i(even, odd), x[2] = subtract_i(even, odd);
    } else if (radix == 4) {
        cvec a = add(x[0], x[2]), b = subtract(x[0], x[2]), c = add(x[1], x[3]), d = subtract(x[1], x[3]);
        x[0] = add(a, c), x[1] = add_i(b, d), x[2] = subtract(a, c), x[3] = subtract_i(b, d);
    } else {
        const float cos1 = 0.309016994f, cos2 = -0.809016994f, sin1 = 0.951056516f, sin2 = 0.587785252f;
        cvec a = add(x[1], x[4]), b = add(x[2], x[3]), c = subtract(x[1], x[4]), d = subtract(x[2], x[3]);
        cvec even1 = add(x[0], add(scaled(a, cos1), scaled(b, cos2))), odd1 = add(scaled(c, sin1), scaled(d, sin2));
        cvec even2 = add(x[0], add(scaled(a, cos2), scaled(b, cos1)));
        cvec odd2 = subtract(scaled(c, sin2), scaled(d, sin1));
        x[0] = add(x[0], add(a, b));
        x[1] = add_i(even1, odd1), x[4] = subtract_i(even1, odd1);
        x[2] = add_i(even2, odd2), x[3] = subtract_i(even2, odd2);
    }
}

INLINE void stage_of_radix(const int radix, cvec *values, int64_t count, int64_t length, const cfloat *twiddles) {
    const int64_t step = length / radix;
    for (cvec *part = values; part < values + count; part += length) {
        cvec x[5];
        for (int r = 0; r < radix; r++) x[r] = part[r * step];
        butterfly(radix, x);
        for (int r = 0; r < radix; r++) part[r * step] = x[r];
        for (int64_t j = 1; j < step; j++) {
            for (int r = 0; r < radix; r++) x[r] = part[j + r * step];
            butterfly(radix, x);
            part[j] = x[0];
            for (int r = 1; r < radix; r++) part[j + r * step] = turned(x[r], twiddles[j * (radix - 1) + r - 1]);
        }
    }
}

/* Apply one stage to each run of *length in count values, and move on to the next stage's length and twiddles. */
INLINE void stage(int radix, cvec *values, int64_t count, int64_t *length, const cfloat **twiddles) {
    if (radix == 4) stage_of_radix(4, values, count, *length, *twiddles);
    else if (radix == 2) stage_of_radix(2, values, count, *length, *twiddles);
    else if (radix == 3) stage_of_radix(3, values, count, *length, *twiddles);
    else stage_of_radix(5, values, count, *length, *twiddles);
    *twiddles += *length - *length / radix;
    *length /= radix;
}

INLINE void transform_columns(const Columns *plan, cvec *values) {
    const cfloat *twiddles = plan->twiddles;
    int64_t length = plan->length, done = 0;
    while (length > CACHED_LENGTH) stage(plan->radices[done++], values, plan->length, &length, &twiddles);
    for (cvec *part = values; part < values + plan->length; part += length) {
        const cfloat *next_twiddles = twiddles;
        for (int64_t s = done, next_length = length; s < plan->stages; s++)
            stage(plan->radices[s], part, length, &next_length, &next_twiddles);
    }
}

#define LOW_PAIRS(a, b) SHUFFLE_TWO(a, b, 0, 8, 1, 9, 4, 12, 5, 13)
#define HIGH_PAIRS(a, b) SHUFFLE_TWO(a, b, 2, 10, 3, 11, 6, 14, 7, 15)

INLINE void transpose(vec *rows) {
    vec pairs[LANES], quads[LANES];
    for (int i = 0; i < LANES; i += 2)
        pairs[i] = LOW_PAIRS(rows[i], rows[i + 1]), pairs[i + 1] = HIGH_PAIRS(rows[i], rows[i + 1]);
    for (int i = 0; i < LANES; i += 2) {
        const int from = i / 4 * 4 + i % 4 / 2;
        quads[i] = SHUFFLE_TWO(pairs[from], pairs[from + 2], 0, 1, 8, 9, 4, 5, 12, 13);
        quads[i + 1] = SHUFFLE_TWO(pairs[from], pairs[from + 2], 2, 3, 10, 11, 6, 7, 14, 15);
    }
    for (int i = 0; i < LANES / 2; i++) {
        rows[i] = SHUFFLE_TWO(quads[i], quads[i + 4], 0, 1, 2, 3, 8, 9, 10, 11);
        rows[i + 4] = SHUFFLE_TWO(quads[i], quads[i + 4], 4, 5, 6, 7, 12, 13, 14, 15);
    }
}

/* The cheapest shuffles between interleaved numbers and lanes leave them in this order. */
static const int NUMBER_IN_LANE[LANES] = {0, 1, 4, 5, 2, 3, 6, 7};

INLINE cvec load_lanes(const cfloat *values) {
    const vec low = LOAD(values), high = LOAD(values + 4);
    return (cvec){SHUFFLE_TWO(low, high, 0, 2, 8, 10, 4, 6, 12, 14), SHUFFLE_TWO(low, high, 1, 3, 9, 11, 5, 7, 13, 15)};
}

/* Input bins [first, end) are data * conj(template), or without a template just the data. */
typedef struct {
    const cfloat *data, *template, *last_run;
    int64_t first, end;
} Input;

INLINE cvec input_at(const Input *input, int64_t k) {
    if (k + LANES <= input->first || k >= input->end) return (cvec){{0}, {0}};
    const cvec a = load_lanes(input->data + k);
    if (!input->template) return a;
    const cvec b = load_lanes(k + LANES <= input->end ? input->template + k : input->last_run);
    return (cvec){a.re * b.re + a.im * b.im, a.im * b.re - a.re * b.im};
}

/* The spare element keeps rows from falling on the same cache sets. */
INLINE cvec *matrix_row(const Transform *plan, int64_t row) {
    return (cvec *)plan->matrix + row / LANES * (plan->second.length + 1);
}

/* Transform the input's columns, and leave them transposed in the matrix. */
INLINE void first_pass(const Transform *plan, const Input *input) {
    const int64_t rows = plan->first.length, columns = plan->second.length;
    for (int64_t column = 0; column < columns; column += LANES) {
        const int64_t member = column / LANES % TOGETHER, members = LESSER(TOGETHER, (columns - column) / LANES);
        for (int64_t row = 0; member == 0 && row < rows; row++) {
            for (int64_t i = 0, k = row * columns + column; i < members; i++, k += LANES) {
                __builtin_prefetch(input->data + k + AHEAD * columns);
                if (input->template) __builtin_prefetch(input->template + k + AHEAD * columns);
                ((cvec *)plan->lines)[i * (rows + 1) + row] = input_at(input, k);
            }
        }
        cvec *line = (cvec *)plan->lines + member * (rows + 1);
        transform_columns(&plan->first, line);
        for (int64_t row = 0; row < rows; row += LANES) {
            vec re[LANES], im[LANES];
            for (int lane = 0; lane < LANES; lane++) {
                const int64_t n = row + NUMBER_IN_LANE[lane];
                const cvec x = turned(line[plan->first.place[n]], plan->group_turns[column / LANES * rows + n]);
                const cvec w = ((const cvec *)plan->lane_turns)[n];
                re[lane] = x.re * w.re - x.im * w.im, im[lane] = x.re * w.im + x.im * w.re;
            }
            transpose(re), transpose(im);
            cvec *out = matrix_row(plan, row) + column;
            for (int lane = 0; lane < LANES; lane++) out[NUMBER_IN_LANE[lane]] = (cvec){re[lane], im[lane]};
        }
    }
}

INLINE void store(vec *out, vec value, int past_cache) {
#ifdef __x86_64__
    if (past_cache) {
        _mm_stream_ps((float *)out, (__m128){value[0], value[1], value[2], value[3]});
        _mm_stream_ps((float *)out + 4, (__m128){value[4], value[5], value[6], value[7]});
        return;
    }
#endif
    *out = value;
}

INLINE void second_pass(const Transform *plan, cfloat *out, const int past_cache) {
    const int64_t rows = plan->first.length, columns = plan->second.length;
    for (int64_t first_row = 0; first_row < rows; first_row += TOGETHER * LANES) {
        const int64_t end_row = LESSER(first_row + TOGETHER * LANES, rows);
        for (int64_t row = first_row; row < end_row; row += LANES)
            transform_columns(&plan->second, matrix_row(plan, row));
        for (int64_t n = 0; n < columns; n++) {
            for (int64_t row = first_row; row < end_row; row += LANES) {
                const cvec x = matrix_row(plan, row)[plan->second.place[n]];
                vec *pair = (vec *)(out + n * rows + row);
                store(pair, LOW_PAIRS(x.re, x.im), past_cache), store(pair + 1, HIGH_PAIRS(x.re, x.im), past_cache);
            }
        }
    }
    if (past_cache) __sync_synchronize();
}

void inverse_fft_into(const Transform *plan, const cfloat *values, cfloat *out) {
    first_pass(plan, &(Input){values, NULL, NULL, 0, plan->size});
    second_pass(plan, out, 0);
}

void inverse_fft(const Transform *plan, cfloat *values) { inverse_fft_into(plan, values, values); }

/* A long one will not be read soon, so it is written past the cache. */
void matched_filter(const Transform *plan, int64_t first, int64_t end, const cfloat *data, const cfloat *template,
                    cfloat *out) {
    cfloat last_run[LANES] = {{0}};
    memcpy(last_run, template + end / LANES * LANES, end % LANES * sizeof(cfloat));
    first_pass(plan, &(Input){data, template, last_run, first, end});
    if (plan->size > CACHED_OUTPUT) second_pass(plan, out, 1);
    else second_pass(plan, out, 0);
}

void unpack_real(int64_t half, const cfloat *restrict turns, const cfloat *restrict packed, cfloat *restrict spectrum) {
    for (int64_t k = 0; k <= half; k++) {
        const cfloat a = packed[half - k], b = packed[k];
        const cfloat odd = times((cfloat){a.im + b.im, b.re - a.re}, turns[k]);
        spectrum[k] = (cfloat){(a.re + b.re + odd.re) / 2, (a.im - b.im + odd.im) / 2};
    }
}

void pack_real(int64_t half, const cfloat *restrict turns, const cfloat *restrict spectrum, cfloat *restrict packed) {
    const float scale = 0.5f / half;
    for (int64_t k = 0; k < half; k++) {
        const cfloat a = spectrum[k], b = spectrum[half - k];
        const cfloat odd = times((cfloat){-a.im - b.im, a.re - b.re}, (cfloat){turns[k].re, -turns[k].im});
        packed[k] = (cfloat){(a.re + b.re + odd.re) * scale, (a.im - b.im + odd.im) * scale};
    }
}

void frame_powers(const Columns *plan, const cfloat *turns, const float *window, int64_t runs, const float *samples,
                  int64_t bins, cfloat *line, float *powers) {
    const int64_t half = plan->length;
    cvec *pairs = (cvec *)line;
    for (int64_t run = 0; run < runs; run++, samples += LANES * half) {
        for (int64_t n = 0; n < 2 * half; n += LANES) {
            vec rows[LANES];
            for (int lane = 0; lane < LANES; lane++) rows[lane] = LOAD(samples + lane * half + n) * LOAD(window + n);
            transpose(rows);
            for (int i = 0; i < LANES; i++) ((vec *)line)[n + i] = rows[i];
        }
        transform_columns(plan, pairs);
        for (int64_t k = 0; k < bins; k++) {
            const cvec a = pairs[plan->place[k ? half - k : 0]], b = pairs[plan->place[k < half ? k : 0]];
            const cvec odd = turned((cvec){a.im + b.im, b.re - a.re}, turns[k]);
            const vec re = a.re + b.re + odd.re, im = a.im - b.im + odd.im;
            *(vec *)(powers + (k * runs + run) * LANES) = (re * re + im * im) / 4;
        }
    }
}
