/* From the scan's maps to candidates: each loud cell is tried with the other detectors, in every slide at once. */
#include <stdlib.h>

#include "ceiling.h"
#include "flanks.h"
#include "scan.h"

enum { CELLS_AHEAD = 4, QUEUE = 4, LINE_BYTES = 64 };

/* Each trial's greatest power, less its sky-prior penalty, in the cells of one detector's map that a seed's cell can
 * meet. */
typedef struct {
    float *powers;
    int64_t seed, cell;
} Partner;

/* A loud cell of one detector in one trial, and the places of that trial's rows in the lists. */
typedef struct {
    int detector;
    int64_t trial, cell, first_place, end_place;
    float power, chisq;
    int stands_alone;
} Seed;

typedef struct {
    const Scan *scan;
    const Prefilter *prefilter;
    const Pairing *pairing;
    const float *thresholds;
    const Allowance *allowance;
    const uint16_t *maps;
    float *units;          /* [detector][trials]: the power of one count */
    uint16_t *seed_counts; /* the same: the count that makes a seed */
    Partner partners[MAX_DETECTORS];
    int scanned[MAX_DETECTORS], scanned_count;
    float unscanned_power, unscanned_gain; /* what the other detectors are taken to add: in quadrature, and weighted */
    float least_reweighted_power;          /* of a seed */
    float least_snr, single_power[MAX_DETECTORS];
    int64_t template, first_cell, found, capacity;
    Candidate *candidates;
} Work;

INLINE const uint16_t *counts_at(const Work *work, int64_t detector, int64_t first_trial, int64_t cell) {
    return work->maps + (detector * work->scan->trials + first_trial) * work->scan->cells + cell * SHORT_WIDTH;
}

INLINE Cell cell_at(const Work *work, int64_t detector, int64_t trial, int64_t cell) {
    const uint16_t *count = counts_at(work, detector, trial - trial % SHORT_WIDTH, cell) + trial % SHORT_WIDTH;
    return (Cell){count, cell, work->scan->cells - 1 - cell, work->units[detector * work->scan->trials + trial]};
}

INLINE float chisq_at(const Work *work, int detector, int64_t trial, int64_t cell) {
    const Tuning *tuning = &work->prefilter->tuning;
    const Cell loud = cell_at(work, detector, trial, cell);
    const float sidelobe = work->allowance->sidelobe[detector], chisq = foretold_chisq(tuning, &loud, sidelobe);
    if (chisq == 1) return 1;
    const int64_t sample = cell_start(&work->prefilter->rows, work->first_cell + cell);
    const float kept_root = kept_root_at(work->prefilter, detector, trial, sample), lost = 1 - kept_root * kept_root;
    if (kept_root >= tuning->much_taken_root) return chisq;
    const float squared_sidelobe = sidelobe * sidelobe + tuning->narrow_sidelobe_power * lost * lost * lost;
    return foretold_chisq(tuning, &loud, sqrtf(squared_sidelobe));
}

INLINE const uint16_t *list_of(const Pairing *pairing, int detectors, int half, int seed, int partner) {
    return pairing->partners + ((half * detectors + seed) * detectors + partner) * (pairing->row_count + PADDING);
}

/* The count that rounding may have lost is added. */
INLINE void read_partner(Work *work, int detector, const Seed *seed) {
    const int64_t detectors = work->prefilter->rows.detectors, tiers = work->prefilter->tiers;
    const int32_t *lags = work->pairing->lags + 2 * (seed->detector * detectors + detector);
    /* At one point of the sky, all seeds of a cell meet the same. */
    const int64_t key = lags[0] || lags[1] ? seed->detector : detectors;
    Partner *partner = work->partners + detector;
    if (partner->seed == key && partner->cell == seed->cell) return;
    partner->seed = key, partner->cell = seed->cell;
    const int64_t trials = work->scan->used_trials, cells = work->scan->cells;
    const uint16_t *counts = counts_at(work, detector, 0, seed->cell);
    const float *units = work->units + detector * work->scan->trials;
    for (int64_t first = 0; first < trials; first += SHORT_WIDTH, counts += cells * SHORT_WIDTH) {
        const int32_t *ends = lags + (tiers - 1) * 2 * detectors * detectors;
        int64_t low = ends[0], high = ends[0];
        shorts most = SHORTS_AT(counts + low * SHORT_WIDTH);
        floats best[2] = {{0}};
        for (int64_t tier = tiers - 1; tier >= 0; tier--, ends -= 2 * detectors * detectors) {
            while (low > ends[0]) most = unsigned_greater(most, SHORTS_AT(counts + --low * SHORT_WIDTH));
            while (high < ends[1]) most = unsigned_greater(most, SHORTS_AT(counts + ++high * SHORT_WIDTH));
            UNROLLED for (int half = 0; half < 2; half++) {
                const floats unit = AT(units + first + half * WIDTH);
                const floats power = unsigned_floats(most, half) * unit + unit;
                best[half] = greater_floats(best[half], power - work->prefilter->tier_penalties[tier]);
            }
        }
        AT(partner->powers + first) = best[0], AT(partner->powers + first + WIDTH) = best[1];
    }
}

/* A louder partner seeds the same trigger. Where it has a choice of cells it must be clearly louder, since the trigger
 * need not lie in its loudest. */
INLINE float most_partner_power(const Work *work, const int32_t *lags, float seed_power) {
    const float snr = sqrtf(seed_power) + work->prefilter->tuning.clear_lead_snr;
    return lags[0] == 0 && lags[1] == 0 ? seed_power : snr * snr;
}

INLINE float penalised_power(const Work *work, const Seed *seed, int detector, const Cell *level, int64_t lag) {
    const float penalty = penalty_between(work->prefilter, work->pairing->lags, seed->detector, detector, lag, lag, 0);
    return (level->count[lag * SHORT_WIDTH] + 1) * level->unit - penalty;
}

/* Set a detector's arrivals to run from the first cell that has `needed` power to the last, and return the middle. */
INLINE int64_t narrow_arrivals(const Work *work, const Seed *seed, int detector, int64_t trial, float needed,
                               int16_t arrivals[2]) {
    const int64_t pair = 2 * (seed->detector * work->prefilter->rows.detectors + detector),
                  samples = work->prefilter->rows.cell_samples;
    const int32_t *cells = work->pairing->lags + pair, *lags = work->prefilter->tier_lags + pair;
    int64_t first = cells[0], last = cells[1];
    if (is_scanned(work->scan, detector)) {
        const Cell level = cell_at(work, detector, trial, seed->cell);
        while (first < last && penalised_power(work, seed, detector, &level, first) < needed) first++;
        while (last > first && penalised_power(work, seed, detector, &level, last) < needed) last--;
    }
    arrivals[0] = first > cells[0] ? first * samples : lags[0];
    arrivals[1] = (last < cells[1] ? last * samples : lags[1]) + samples - 1;
    return seed->cell + (first + last) / 2;
}

/* The candidate has its place in the seed's lists for a row, until `keep_contenders`. */
static void try_row(Work *work, const Seed *seed, int64_t place) {
    const Prefilter *prefilter = work->prefilter;
    const Pairing *pairing = work->pairing;
    Candidate candidate = {work->template, place, seed->detector, work->first_cell + seed->cell};
    float sigma[MAX_DETECTORS], headroom = 1, spare_power = -work->least_snr * work->least_snr;
    int64_t trials[MAX_DETECTORS];
    for (int d = 0; d < prefilter->rows.detectors; d++) {
        int64_t trial = d == seed->detector ? seed->trial : 0;
        for (int half = 0; d != seed->detector && half < pairing->halves; half++)
            trial |= (int64_t)list_of(pairing, prefilter->rows.detectors, half, seed->detector, d)[place] << 16 * half;
        candidate.snr[d] = !is_scanned(work->scan, d)
                               ? prefilter->tuning.unscanned_snr
                               : sqrtf(d == seed->detector ? seed->power : work->partners[d].powers[trial]);
        spare_power += candidate.snr[d] * candidate.snr[d], trials[d] = trial;
        sigma[d] =
            rough_sigma(prefilter, work->allowance, d, trial, cell_start(&prefilter->rows, candidate.cell), &headroom);
    }
    const Allowance *allowance = work->allowance;
    candidate.ceiling_snr =
        headroom * ceiling_snr(prefilter, allowance->least_snr, candidate.snr, allowance->slack, sigma);
    if (!candidate.ceiling_snr) return;
    float excess = seed->power * (seed->chisq - 1);
    for (int d = 0; d < prefilter->rows.detectors; d++) {
        const float power = candidate.snr[d] * candidate.snr[d];
        const int64_t middle = narrow_arrivals(work, seed, d, trials[d], power - spare_power, candidate.arrivals[d]);
        if (d == seed->detector || seed->stands_alone || !is_scanned(work->scan, d)) continue;
        excess += power * (chisq_at(work, d, trials[d], middle) - 1);
    }
    if (!bears_chisq(prefilter, work->allowance, &candidate, excess)) return;
    if (work->found < work->capacity) work->candidates[work->found] = candidate;
    work->found++;
}

/* Thin a seed's rows by what is quick to test in vectors. The loop has no branch that a processor could misjudge. */
INLINE void pair_seed_with(const int others, Work *work, const Seed *seed) {
    const Pairing *pairing = work->pairing;
    const int64_t detectors = pairing->detectors, half_length = detectors * detectors * (pairing->row_count + PADDING);
    const uint16_t *lists[MAX_DETECTORS];
    const float *powers[MAX_DETECTORS];
    floats most[MAX_DETECTORS], single[MAX_DETECTORS], weights[MAX_DETECTORS];
    UNROLLED for (int n = 0; n < others; n++) {
        const int d = work->scanned[n + (work->scanned[n] >= seed->detector)];
        const int32_t *lags = pairing->lags + 2 * (seed->detector * detectors + d);
        read_partner(work, d, seed);
        lists[n] = list_of(pairing, detectors, 0, seed->detector, d), powers[n] = work->partners[d].powers;
        most[n] = filled_with(seed->stands_alone ? INFINITY : most_partner_power(work, lags, seed->power));
        single[n] = filled_with(work->single_power[d]);
        weights[n] = filled_with(work->allowance->most_weight[d]);
    }
    const floats needed = filled_with(work->least_snr * work->least_snr - seed->power - work->unscanned_power);
    const floats needed_snr = filled_with(0.999f * work->least_snr - work->unscanned_gain -
                                          work->allowance->most_weight[seed->detector] * sqrtf(seed->power));
    const int needs_another = work->prefilter->rows.detectors_needed > 1, has_halves = pairing->halves > 1;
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
            passing |= (uint64_t)(lanes_reaching(total, needed) & lanes_reaching(weighted, needed_snr) & quieter & loud)
                       << (place - first);
        }
        for (int64_t place; passing && (place = first + __builtin_ctzll(passing)) < seed->end_place;
             passing &= passing - 1)
            try_row(work, seed, place);
    }
}

static void pair_seed(Work *work, const Seed *seed) {
    if (work->scanned_count == 2) pair_seed_with(1, work, seed);
    else if (work->scanned_count == 3) pair_seed_with(2, work, seed);
    else pair_seed_with(work->scanned_count - 1, work, seed);
}

/* A seed waits in a short queue while its lists are fetched. */
INLINE Seed make_seed(const Work *work, int detector, int64_t trial, int64_t cell, float power, float chisq) {
    const int detectors = work->prefilter->rows.detectors;
    const int32_t *starts = work->pairing->starts + detector * (work->scan->used_trials + 1) + trial;
    for (int d = 0; d < detectors; d++)
        for (int64_t place = starts[0]; d != detector && place < starts[1] + WIDTH; place += LINE_BYTES / 2)
            __builtin_prefetch(list_of(work->pairing, detectors, 0, detector, d) + place, 0, 2);
    const float lone_power = work->allowance->lone_snr * work->allowance->lone_snr;
    const int stands_alone = reweighted_reaches(power, chisq, lone_power);
    return (Seed){detector, trial, cell, starts[0], starts[1], power, chisq, stands_alone};
}

static void start_maps(Work *work, const float *units) {
    const Prefilter *prefilter = work->prefilter;
    const Allowance *allowance = work->allowance;
    const int64_t trials = work->scan->trials;
    float widest_slack = work->unscanned_power = work->unscanned_gain = 0;
    for (int d = 0; d < prefilter->rows.detectors; d++) {
        if (!is_scanned(work->scan, d)) {
            work->unscanned_power += prefilter->tuning.unscanned_snr * prefilter->tuning.unscanned_snr;
            work->unscanned_gain += prefilter->tuning.unscanned_snr * allowance->most_weight[d];
            continue;
        }
        const float single_snr =
            GREATER(prefilter->rows.single_snr - allowance->slack[d] * prefilter->tuning.single_share, 0);
        work->single_power[d] = single_snr * single_snr, work->partners[d].seed = -1;
        widest_slack = GREATER(widest_slack, allowance->slack[d]);
        for (int64_t i = d * trials; i < (d + 1) * trials; i++) {
            work->units[i] = GREATER(units[i] * allowance->power_scale[d], 1e-20f);
            work->seed_counts[i] = LESSER(allowance->seed_snr * allowance->seed_snr / work->units[i], 65535);
        }
    }
    const float least_seed_snr =
        0.99 * allowance->seed_snr * LESSER(allowance->least_reweighted_snr / allowance->least_snr, 1);
    work->least_snr = GREATER(allowance->least_snr - widest_slack, 0);
    work->least_reweighted_power = least_seed_snr * least_seed_snr;
}

static void pair_maps(Work *work) {
    const int64_t margin = work->pairing->margin_cells, cells = work->scan->cells;
    const int64_t trials = work->scan->trials, used_trials = work->scan->used_trials;
    Seed queue[QUEUE];
    int64_t seeds = 0;
    for (int64_t cell = margin; cell < cells - margin; cell++)
        for (int n = 0; n < work->scanned_count; n++) {
            const int d = work->scanned[n];
            const uint16_t *counts = counts_at(work, d, 0, cell), *seed_counts = work->seed_counts + d * trials;
            for (int64_t first = 0; first < used_trials; first += SHORT_WIDTH, counts += cells * SHORT_WIDTH) {
                __builtin_prefetch(counts + (margin + CELLS_AHEAD) * SHORT_WIDTH, 0, 2);
                uint32_t lanes = short_lanes_reaching(SHORTS_AT(counts), SHORTS_AT(seed_counts + first));
                for (int64_t trial; lanes && (trial = first + __builtin_ctz(lanes)) < used_trials; lanes &= lanes - 1) {
                    const Cell loud = cell_at(work, d, trial, cell);
                    const float power = (*loud.count + 1) * loud.unit,
                                chisq = chisq_at(work, d, trial, cell);
                    if (!reweighted_reaches(power, chisq, work->least_reweighted_power)) continue;
                    if (seeds >= QUEUE) pair_seed(work, queue + seeds % QUEUE);
                    queue[seeds++ % QUEUE] = make_seed(work, d, trial, cell, power, chisq);
                }
            }
        }
    for (int64_t waiting = GREATER(seeds - QUEUE, 0); waiting < seeds; waiting++)
        pair_seed(work, queue + waiting % QUEUE);
}

/* Look up the latest candidates' rows, in loops whose reads can overlap, and drop those below their threshold. */
static void keep_contenders(Work *work, int64_t first) {
    if (work->found > work->capacity) return;
    const Pairing *pairing = work->pairing;
    Candidate *start = work->candidates + first, *end = work->candidates + work->found, *kept = start;
    for (Candidate *each = start; each < end; each++)
        each->row = pairing->rows[each->seed * (pairing->row_count + PADDING) + each->row];
    for (const Candidate *each = start; each < end; each++) __builtin_prefetch(work->thresholds + each->row, 0, 2);
    for (const Candidate *each = start; each < end; each++)
        if (each->ceiling_snr >= work->thresholds[each->row]) *kept++ = *each;
    work->found = kept - work->candidates;
}

int64_t find_candidates(const Scan *scan, const Prefilter *prefilter, const Pairing *pairing, const float *thresholds,
                        int64_t templates, const int32_t *ratios, const float *midpoint_gains,
                        const Allowance *allowances, int64_t together, uint16_t *maps, int64_t capacity,
                        Candidate *candidates) {
    const int64_t lanes = scan->detectors * scan->trials;
    float *memory = aligned_alloc(64, 3 * lanes * sizeof *memory);
    if (!memory) return -1;
    Work work = {scan, prefilter, pairing, thresholds, .units = memory, .seed_counts = (uint16_t *)(memory + lanes),
                 .capacity = capacity, .candidates = candidates};
    for (int d = 0; d < scan->detectors; d++) {
        work.partners[d].powers = memory + 2 * lanes + d * scan->trials;
        if (is_scanned(scan, d)) work.scanned[work.scanned_count++] = d;
    }
    for (int64_t first = 0; first < templates; first += together)
        for (int64_t block = 0; block < scan->blocks; block++) {
            const int64_t count = LESSER(together, templates - first);
            scan_block(scan, block, count, ratios + first * 2 * scan->size, midpoint_gains + first * scan->detectors,
                      maps);
            for (int64_t i = 0; i < count; i++) {
                work.template = first + i, work.allowance = allowances + first + i;
                work.maps = maps + i * scan->cells * lanes, work.first_cell = scan->first_cells[block];
                start_maps(&work, scan->units + block * lanes);
                const int64_t found_before = work.found;
                pair_maps(&work);
                keep_contenders(&work, found_before);
            }
        }
    free(memory);
    return work.found;
}
