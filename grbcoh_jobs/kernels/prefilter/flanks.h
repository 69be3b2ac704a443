/* A glitch that rings in a template is about as loud in a cell's flanks as in the cell, and a signal is not. So the
 * scan's map foretells the chi-squared of the frequency bins, for a hundredth of its cost. */
#pragma once

#include "shorts.h"

/* A cell in one trial's map, which has `before` and `after` more. `unit` is the power of one count. */
typedef struct {
    const uint16_t *count;
    int64_t before, after;
    float unit;
} Cell;

/* Neighbouring cells are much alike, so every other one will do. */
INLINE float flank_power(const Cell *cell, const int direction, int last) {
    int32_t sum = 0;
    for (int n = FLANK_START; n <= last; n += 2) sum += cell->count[direction * n * SHORT_WIDTH];
    return sum * cell->unit / ((last - FLANK_START) / 2 + 1);
}

/* By the quieter flank, so that a glitch on one side of a signal does not count. */
INLINE float foretold_chisq(const Tuning *tuning, const Cell *cell, float sidelobe) {
    const float quiet = tuning->quiet_flank_power;
    if (LESSER(cell->before, cell->after) < NEAR_FLANK_END) return 1;
    if (flank_power(cell, -1, NEAR_FLANK_END) + flank_power(cell, 1, NEAR_FLANK_END) < 2 * quiet) return 1;
    const float before =
        cell->before < FAR_FLANK_END ? flank_power(cell, -1, cell->before) : flank_power(cell, -1, FAR_FLANK_END);
    if (before < quiet) return 1;
    const float after =
        cell->after < FAR_FLANK_END ? flank_power(cell, 1, cell->after) : flank_power(cell, 1, FAR_FLANK_END);
    const float excess = LESSER(before, after) - quiet - sidelobe * sidelobe * *cell->count * cell->unit;
    return 1 + tuning->chisq_per_flank_power * GREATER(excess, 0);
}
