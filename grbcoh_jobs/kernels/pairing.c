/* From the scan's maps to candidates: each loud cell is tried with the other detectors, in every slide at once. */
#include <stdlib.h>

#include "gate.h"
#include "scan.h"
#include "shorts.h"

typedef struct {
    const int32_t *starts;    /* [detector][trials + 1]: where the rows that use a trial begin in the lists below */
    const int32_t *rows;      /* [detector][row_count + PADDING] */
    const uint16_t *partners; /* [half][detector][detector][row_count + PADDING]: the second's trial in those rows */
    const int32_t *lags;      /* [detector][detector][2]: as the gate's, in cells */
    const float *bar_snr;     /* [row] */
    int64_t halves;           /* of 16 bits in a trial's number. Reading the lists is most of the cost of pairing */
    int64_t row_count, margin_cells; /* the margins of a map hold partners and flanks, but no seeds */
    double clear_lead_snr;
} Pairing;

enum { CELLS_AHEAD = 4, QUEUE = 4, LINE_BYTES = 64 };

/* Each trial's greatest power in some cells of one detector's map. */
typedef struct {
    float *powers;
    int64_t first_cell, last_cell;
} Partner;

/* A loud cell of one detector in one trial, and the places of that trial's rows in the lists. */
typedef struct {
    int detector;
    int64_t trial, cell, first_place, end_place;
    float power, chisq;
} Seed;

typedef struct {
    const Scan *scan;
    const Gate *gate;
    const Pairing *pairing;
    const Allowance *allowance;
    const uint16_t *maps;
    float *units;          /* [detector][trials]: the power of one count */
    uint16_t *seed_counts; /* the same: the count that makes a seed */
    Partner partners[MAX_DETECTORS];
    float least_reweighted_power; /* of a seed */
    float least_snr, single_power[MAX_DETECTORS];
    int64_t template, first_cell, found, capacity;
    Candidate *candidates;
} Work;

INLINE const uint16_t *counts_at(const Work *work, int64_t detector, int64_t first_trial, int64_t cell) {
    return work->maps + (detector * work->scan->trials + first_trial) * work->scan->cells + cell * SHORT_WIDTH;
}

INLINE const uint16_t *list_of(const Pairing *pairing, int detectors, int half, int seed, int partner) {
    return pairing->partners + ((half * detectors + seed) * detectors + partner) * (pairing->row_count + PADDING);
}

/* The count that rounding may have lost is added. */
INLINE void read_partner(Work *work, int detector, int64_t first_cell, int64_t last_cell) {
    Partner *partner = work->partners + detector;
    if (partner->first_cell == first_cell && partner->last_cell == last_cell) return;
    partner->first_cell = first_cell, partner->last_cell = last_cell;
    const int64_t trials = work->scan->used_trials, cells = work->scan->cells;
    const uint16_t *counts = counts_at(work, detector, 0, first_cell);
    const float *units = work->units + detector * work->scan->trials;
    float *powers = partner->powers;
    for (int64_t first = 0; first < trials; first += SHORT_WIDTH, counts += cells * SHORT_WIDTH) {
        shorts most = SHORTS_AT(counts);
        for (int64_t n = 1; n <= last_cell - first_cell; n++) most = unsigned_greater(most, SHORTS_AT(counts + n * SHORT_WIDTH));
        UNROLLED for (int half = 0; half < 2; half++) {
            const floats unit = AT(units + first + half * WIDTH);
            AT(powers + first + half * WIDTH) = unsigned_floats(most, half) * unit + unit;
        }
    }
}

/* A louder partner seeds the same trigger. Where it has a choice of cells it must be clearly louder, since the trigger
 * need not lie in its loudest. */
INLINE float most_partner_power(const Pairing *pairing, const int32_t *lags, float seed_power) {
    const float snr = sqrtf(seed_power) + pairing->clear_lead_snr;
    return lags[0] == 0 && lags[1] == 0 ? seed_power : snr * snr;
}

static void try_row(Work *work, const Seed *seed, int64_t place) {
    const Gate *gate = work->gate;
    const Pairing *pairing = work->pairing;
    Candidate candidate = {work->template, 0, seed->detector, work->first_cell + seed->cell, {0}};
    float sigma[MAX_DETECTORS];
    for (int d = 0; d < gate->detectors; d++) {
        int64_t trial = d == seed->detector ? seed->trial : 0;
        for (int half = 0; d != seed->detector && half < pairing->halves; half++)
            trial |= (int64_t)list_of(pairing, gate->detectors, half, seed->detector, d)[place] << 16 * half;
        candidate.snr[d] = sqrtf(d == seed->detector ? seed->power : work->partners[d].powers[trial]);
        sigma[d] = work->allowance->sigma[d] * sensitivity_at(gate, d, trial, cell_start(gate, candidate.cell));
    }
    const float ceiling = ceiling_snr(gate, candidate.snr, work->allowance->slack, sigma);
    if (ceiling == 0 || !bears_chisq(gate, work->allowance, &candidate, seed->chisq)) return;
    candidate.row = pairing->rows[seed->detector * (pairing->row_count + PADDING) + place];
    if (ceiling < pairing->bar_snr[candidate.row]) return;
    if (work->found < work->capacity) work->candidates[work->found] = candidate;
    work->found++;
}

/* Sift a seed's rows by what is quick to test in vectors. The loop has no branch that a processor could misjudge. */
INLINE void pair_seed_with(const int others, Work *work, const Seed *seed) {
    const Pairing *pairing = work->pairing;
    const int64_t half_length = (others + 1) * (others + 1) * (pairing->row_count + PADDING);
    const uint16_t *lists[MAX_DETECTORS];
    const float *powers[MAX_DETECTORS];
    floats most[MAX_DETECTORS], single[MAX_DETECTORS], weights[MAX_DETECTORS];
    UNROLLED for (int n = 0; n < others; n++) {
        const int d = n + (n >= seed->detector);
        const int32_t *lags = pairing->lags + 2 * (seed->detector * (others + 1) + d);
        read_partner(work, d, seed->cell + lags[0], seed->cell + lags[1]);
        lists[n] = list_of(pairing, others + 1, 0, seed->detector, d), powers[n] = work->partners[d].powers;
        most[n] = filled_with(most_partner_power(pairing, lags, seed->power)), single[n] = filled_with(work->single_power[d]);
        weights[n] = filled_with(work->allowance->most_weight[d]);
    }
    const floats needed = filled_with(work->least_snr * work->least_snr - seed->power);
    const floats needed_snr = filled_with(0.999f * work->least_snr - work->allowance->most_weight[seed->detector] * sqrtf(seed->power));
    const int needs_another = work->gate->detectors_needed > 1, has_halves = pairing->halves > 1;
    for (int64_t first = seed->first_place; first < seed->end_place; first += 64) {
        uint64_t passing = 0;
        for (int64_t place = first; place < LESSER(first + 64, seed->end_place); place += WIDTH) {
            floats total = {0}, weighted = {0};
            uint32_t quieter = ~0, loud = needs_another ? 0 : ~0;
            UNROLLED for (int n = 0; n < others; n++) {
                ints trials = widened(lists[n] + place);
                if (has_halves) trials |= widened(lists[n] + half_length + place) << 16;
                const floats power = gathered(powers[n], trials);
                total += power, weighted += weights[n] * rough_roots_of(power);
                quieter &= lanes_reaching(most[n], power), loud |= lanes_reaching(power, single[n]);
            }
            passing |= (uint64_t)(lanes_reaching(total, needed) & lanes_reaching(weighted, needed_snr) & quieter & loud) << (place - first);
        }
        for (int64_t place; passing && (place = first + __builtin_ctzll(passing)) < seed->end_place; passing &= passing - 1)
            try_row(work, seed, place);
    }
}

static void pair_seed(Work *work, const Seed *seed) {
    if (work->gate->detectors == 2) pair_seed_with(1, work, seed);
    else if (work->gate->detectors == 3) pair_seed_with(2, work, seed);
    else pair_seed_with(work->gate->detectors - 1, work, seed);
}

/* A seed waits in a short queue while its lists are fetched. */
INLINE Seed make_seed(const Work *work, int detector, int64_t trial, int64_t cell, float power, float chisq) {
    const int detectors = work->gate->detectors;
    const int32_t *starts = work->pairing->starts + detector * (work->scan->used_trials + 1) + trial;
    for (int d = 0; d < detectors; d++)
        for (int64_t place = starts[0]; d != detector && place < starts[1] + WIDTH; place += LINE_BYTES / 2)
            __builtin_prefetch(list_of(work->pairing, detectors, 0, detector, d) + place, 0, 2);
    return (Seed){detector, trial, cell, starts[0], starts[1], power, chisq};
}

static void start_maps(Work *work, const float *units) {
    const Gate *gate = work->gate;
    const Allowance *allowance = work->allowance;
    const int64_t trials = work->scan->trials;
    float widest_slack = 0;
    for (int d = 0; d < gate->detectors; d++) {
        const float single_snr = GREATER(gate->single_snr - allowance->slack[d] * gate->single_share, 0);
        work->single_power[d] = single_snr * single_snr, work->partners[d].first_cell = -1;
        widest_slack = GREATER(widest_slack, allowance->slack[d]);
        for (int64_t i = d * trials; i < (d + 1) * trials; i++) {
            work->units[i] = GREATER(units[i] * allowance->power_scale[d], 1e-20f);
            work->seed_counts[i] = LESSER(allowance->seed_snr * allowance->seed_snr / work->units[i], 65535);
        }
    }
    const float least_seed_snr = 0.99 * allowance->seed_snr * LESSER(gate->least_statistic / gate->least_snr, 1);
    work->least_snr = GREATER(gate->least_snr - widest_slack, 0), work->least_reweighted_power = least_seed_snr * least_seed_snr;
}

/* A glitch that rings in a template is about as loud in a seed's flanks as in the seed. They start at this cell on
 * each side; the near ones always lie in the map, and the far ones are read only if those are loud. */
enum { FLANK_START = 3, NEAR_FLANK_END = 8, FAR_FLANK_END = 32 };
/* In Gaussian noise the mean power of a cell is about 3.3. Power beyond that, and beyond a signal's own, adds half as
 * much to the reduced chi-squared of the frequency bins. These constants leave a margin on both. */
static const float NEAR_QUIET_POWER = 4, FAR_QUIET_POWER = 4.3, CHISQ_PER_POWER = 0.4;

INLINE float mean_count(const uint16_t *count, int direction, int last) {
    int32_t sum = 0;
    for (int n = FLANK_START; n <= last; n++) sum += count[direction * n * SHORT_WIDTH];
    return (float)sum / (last - FLANK_START + 1);
}

/* By the quieter flank, so that a glitch on one side of a signal does not count. */
INLINE float foretold_chisq(const Work *work, int detector, int64_t cell, const uint16_t *count, float unit) {
    if ((mean_count(count, -1, NEAR_FLANK_END) + mean_count(count, 1, NEAR_FLANK_END)) * unit < 2 * NEAR_QUIET_POWER) return 1;
    const float before = mean_count(count, -1, LESSER(cell, FAR_FLANK_END));
    const float after = mean_count(count, 1, LESSER(work->scan->cells - 1 - cell, FAR_FLANK_END));
    const float own = work->allowance->sidelobe[detector] * sqrtf(*count * unit);
    const float excess = sqrtf(GREATER(LESSER(before, after) * unit - FAR_QUIET_POWER, 0)) - own;
    return excess > 0 ? 1 + CHISQ_PER_POWER * excess * excess : 1;
}

static void pair_maps(Work *work) {
    const int64_t margin = work->pairing->margin_cells, cells = work->scan->cells, detectors = work->scan->detectors;
    const int64_t trials = work->scan->trials, used_trials = work->scan->used_trials;
    Seed queue[QUEUE];
    int64_t seeds = 0;
    for (int64_t cell = margin; cell < cells - margin; cell++)
        for (int d = 0; d < detectors; d++) {
            const uint16_t *counts = counts_at(work, d, 0, cell), *seed_counts = work->seed_counts + d * trials;
            for (int64_t first = 0; first < used_trials; first += SHORT_WIDTH, counts += cells * SHORT_WIDTH) {
                __builtin_prefetch(counts + (margin + CELLS_AHEAD) * SHORT_WIDTH, 0, 2);
                uint32_t lanes = short_lanes_reaching(SHORTS_AT(counts), SHORTS_AT(seed_counts + first));
                for (int64_t trial; lanes && (trial = first + __builtin_ctz(lanes)) < used_trials; lanes &= lanes - 1) {
                    const uint16_t *count = counts + trial - first;
                    const float unit = work->units[d * trials + trial], power = (*count + 1) * unit;
                    const float chisq = foretold_chisq(work, d, cell, count, unit);
                    if (power < work->least_reweighted_power * chisq_penalty(chisq)) continue;
                    if (seeds >= QUEUE) pair_seed(work, queue + seeds % QUEUE);
                    queue[seeds++ % QUEUE] = make_seed(work, d, trial, cell, power, chisq);
                }
            }
        }
    for (int64_t waiting = GREATER(seeds - QUEUE, 0); waiting < seeds; waiting++) pair_seed(work, queue + waiting % QUEUE);
}

/* Scan and pair some templates, `together` at a time, for which `maps` has room.
 * Returns the number of candidates, of which only the first `capacity` are stored, or -1 without memory. */
int64_t find_candidates(const Scan *scan, const Gate *gate, const Pairing *pairing, int64_t templates,
                        const int32_t *ratios, const float *midpoint_gains, const Allowance *allowances,
                        int64_t together, uint16_t *maps, int64_t capacity, Candidate *candidates) {
    const int64_t lanes = scan->detectors * scan->trials;
    float *memory = aligned_alloc(64, 3 * lanes * sizeof *memory);
    if (!memory) return -1;
    Work work = {scan, gate, pairing, .units = memory, .seed_counts = (uint16_t *)(memory + lanes),
                 .capacity = capacity, .candidates = candidates};
    for (int d = 0; d < scan->detectors; d++) work.partners[d].powers = memory + 2 * lanes + d * scan->trials;
    for (int64_t first = 0; first < templates; first += together)
        for (int64_t slab = 0; slab < scan->slabs; slab++) {
            const int64_t count = LESSER(together, templates - first);
            scan_slab(scan, slab, count, ratios + first * 2 * scan->size, midpoint_gains + first * scan->detectors, maps);
            for (int64_t i = 0; i < count; i++) {
                work.template = first + i, work.allowance = allowances + first + i;
                work.maps = maps + i * scan->cells * lanes, work.first_cell = scan->first_cells[slab];
                start_maps(&work, scan->units + slab * lanes);
                pair_maps(&work);
            }
        }
    free(memory);
    return work.found;
}
