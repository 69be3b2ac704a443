/* A glitch that rings in a template is about as loud in a cell's flanks as in the cell, and a signal is not. So the
 * scan's map foretells the chi-squared of the frequency bins, for a hundredth of its cost. */
#ifndef GRBCOH_FLANKS_H
#define GRBCOH_FLANKS_H

#include "shorts.h"

/* Flanks start at this cell on each side. The far ones are read only if the near ones are loud. */
enum { FLANK_START = 3, NEAR_FLANK_END = 7, FAR_FLANK_END = 33 };
/* In Gaussian noise the mean power of a cell is about 3.3. Power beyond that, and beyond a signal's own, adds half as
 * much to the reduced chi-squared. These constants leave a margin on both. */
static const float QUIET_POWER = 4, CHISQ_PER_POWER = 0.4;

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
INLINE float foretold_chisq(const Cell *cell, float sidelobe) {
    if (LESSER(cell->before, cell->after) < NEAR_FLANK_END) return 1;
    if (flank_power(cell, -1, NEAR_FLANK_END) + flank_power(cell, 1, NEAR_FLANK_END) < 2 * QUIET_POWER) return 1;
    const float before =
        cell->before < FAR_FLANK_END ? flank_power(cell, -1, cell->before) : flank_power(cell, -1, FAR_FLANK_END);
    if (before < QUIET_POWER) return 1;
    const float after =
        cell->after < FAR_FLANK_END ? flank_power(cell, 1, cell->after) : flank_power(cell, 1, FAR_FLANK_END);
    const float excess = LESSER(before, after) - QUIET_POWER - sidelobe * sidelobe * *cell->count * cell->unit;
    return 1 + CHISQ_PER_POWER * GREATER(excess, 0);
}

#endif
