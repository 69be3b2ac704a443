/* The prefilter's last stages, on rough SNRs from the whole band. */
#include "checks.h"

#include <stddef.h>

#include "ceiling.h"

INLINE int64_t arrival(const Rows *rows, const Candidate *candidate, int detector, int is_last) {
    return cell_start(rows, candidate->cell) + candidate->arrivals[detector][is_last];
}

/* A loud seed is most often a glitch, so it gets its own frequency-bin test, once for all its rows. */
static int seed_passes(const Filter *filter, const Prefilter *prefilter, const Allowance *allowance,
                       const Candidate *candidate, int64_t trial, TestedSeed *last) {
    const float snr = candidate->snr[candidate->seed];
    if (snr < prefilter->tuning.tested_seed_snr || allowance->least_reweighted_snr == 0) return 1;
    TestedSeed seed = {candidate->template, candidate->seed, trial, candidate->cell};
    if (memcmp(&seed, last, offsetof(TestedSeed, chisq))) {
        float re[2 * PADDING], im[2 * PADDING];
        const int64_t start = cell_start(&prefilter->rows, candidate->cell);
        read_window(filter, ROUGH, candidate->seed, trial, start, prefilter->rows.cell_samples, re, im);
        int64_t loudest = 0;
        for (int64_t i = 1; i < prefilter->rows.cell_samples; i++)
            if (power((cfloat){re[i], im[i]}) > power((cfloat){re[loudest], im[loudest]})) loudest = i;
        seed.chisq =
            1 + prefilter->tuning.shared_excess *
                    (single_chisq(filter, candidate->seed, trial, start + loudest) - prefilter->tuning.quiet_chisq);
        *last = seed;
    }
    return bears_chisq(prefilter, allowance, candidate, (last->chisq - 1) * snr * snr);
}

/* Replace the scan's estimates by better ones, the seed's and then the loudest, while the ceiling holds. */
static float checked_ceiling(const Filter *filter, const Prefilter *prefilter, const Allowance *allowance,
                             Candidate candidate, const int32_t *trials, float threshold) {
    const int detectors = prefilter->rows.detectors;
    float slack[MAX_DETECTORS], sigma[MAX_DETECTORS], headroom = 1;
    for (int d = 0; d < detectors; d++) {
        slack[d] = allowance->slack[d];
        sigma[d] =
            rough_sigma(prefilter, allowance, d, trials[d], cell_start(&prefilter->rows, candidate.cell), &headroom);
    }
    float ceiling = candidate.ceiling_snr;
    for (int checked = 0, next = candidate.seed; next >= 0 && ceiling >= threshold;) {
        const int16_t *arrivals = candidate.arrivals[next];
        const float snr = loudest_between(filter, next, trials[next], arrival(&prefilter->rows, &candidate, next, 0),
                                          arrival(&prefilter->rows, &candidate, next, 1));
        const float penalty = penalty_between(prefilter, prefilter->tier_lags, candidate.seed, next, arrivals[0],
                                              arrivals[1], prefilter->rows.cell_samples - 1);
        candidate.snr[next] = penalty ? sqrtf(GREATER(snr * snr - penalty, 0)) : snr;
        slack[next] *= prefilter->tuning.checked_share, checked |= 1 << next, next = -1;
        const float lowered = headroom * ceiling_snr(prefilter, allowance->least_snr, candidate.snr, slack, sigma);
        ceiling = LESSER(ceiling, lowered);
        for (int d = 0; d < detectors; d++)
            if (!(checked >> d & 1) && (next < 0 || candidate.snr[d] > candidate.snr[next])) next = d;
    }
    return ceiling;
}

/* The last stage: most candidates that are loud enough turn out not to be in phase for any direction. */
INLINE int is_roughly_coherent(const Filter *filter, const Prefilter *prefilter, const Sky *sky,
                               const Allowance *allowance, const Candidate *candidate, const int32_t *trials,
                               Visit visit, Windows *windows) {
    float slack = 0;
    for (int d = 0; d < prefilter->rows.detectors; d++)
        slack = GREATER(slack, allowance->slack[d] * prefilter->tuning.checked_share);
    visit.least_snr = GREATER(allowance->least_snr - slack, 1e-3);
    visit.penalty_share = prefilter->tuning.sky_penalty_share;
    visit.single_snr = GREATER(prefilter->rows.single_snr - slack * prefilter->tuning.single_share, 0);
    for (int d = 0; d < prefilter->rows.detectors; d++)
        fill_window(filter, ROUGH, sky, d, trials[d], arrival(&prefilter->rows, candidate, d, 0),
                    arrival(&prefilter->rows, candidate, d, 1), windows);
    return visit_points(sky, windows, &visit, NULL);
}

float check(const Checks *checks, const Filter *filter, const Sky *sky, const Candidate *candidate, TestedSeed *tested,
            Visit *visit, Windows *windows) {
    const Prefilter *prefilter = checks->prefilter;
    const Allowance *allowance = checks->allowances + candidate->template;
    const int32_t *trials = prefilter->rows.sources + (int64_t)candidate->row * prefilter->rows.detectors;
    if (!seed_passes(filter, prefilter, allowance, candidate, trials[candidate->seed], tested)) return 0;
    visit->least_snr = GREATER(visit->least_snr, allowance->counted_snr);
    const float ceiling = checked_ceiling(filter, prefilter, allowance, *candidate, trials, visit->least_snr);
    if (ceiling < visit->least_snr) return 0;
    weigh_detectors(filter, &prefilter->rows, trials, visit->start, windows);
    return is_roughly_coherent(filter, prefilter, sky, allowance, candidate, trials, *visit, windows) ? ceiling : 0;
}

void fetch_ahead(const Filter *filter, const Rows *rows, const float *thresholds, const Candidate *each,
                 const Candidate *end) {
    enum { AHEAD = 2 };
    if (end - each <= 2 * AHEAD) return;
    const Candidate *soon = each + AHEAD, *later = soon + AHEAD;
    __builtin_prefetch(rows->sources + (int64_t)later->row * rows->detectors);
    __builtin_prefetch(thresholds + later->row);
    for (int d = 0; d < rows->detectors; d++)
        if (soon->snr[d] > 0.8f * soon->snr[soon->seed]) /* the quieter detectors are seldom looked at */
            fetch_between(filter, d, rows->sources[(int64_t)soon->row * rows->detectors + d], arrival(rows, soon, d, 0),
                          arrival(rows, soon, d, 1));
}
