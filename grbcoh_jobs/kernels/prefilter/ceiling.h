/* Whether estimates of the detectors' SNRs leave room for a trigger. docs/prefilter.md gives the rules. */
#pragma once

#include "ranking/peak.h"

INLINE float kept_root_at(const Prefilter *prefilter, int64_t detector, int64_t trial, int64_t sample) {
    return prefilter->is_whole ? 1 : value_at(&prefilter->rows, prefilter->kept_roots, detector, trial, sample);
}

/* A detector's weight at a sample. It raises `headroom`, the factor on a ceiling, where holes make its estimate rough.
 */
INLINE float rough_sigma(const Prefilter *prefilter, const Allowance *allowance, int detector, int64_t trial,
                         int64_t sample, float *headroom) {
    const float kept_root = kept_root_at(prefilter, detector, trial, sample);
    if (kept_root < prefilter->tuning.much_taken_root) *headroom = prefilter->tuning.rough_norm_gain;
    return allowance->sigma[detector] * level_at(&prefilter->rows, detector, trial, sample) * kept_root;
}

/* The least sky-prior penalty of a range of lags. `lags` are in samples or cells; `extra` widens a tier. */
INLINE float penalty_between(const Prefilter *prefilter, const int32_t *lags, int seed, int detector, int64_t first,
                             int64_t last, int64_t extra) {
    for (int64_t tier = prefilter->tiers - 1; tier > 0; tier--) {
        const int32_t *ends =
            lags + 2 * ((tier * prefilter->rows.detectors + seed) * prefilter->rows.detectors + detector);
        if (last >= ends[0] && first <= ends[1] + extra) return prefilter->tier_penalties[tier];
    }
    return prefilter->tier_penalties[0];
}

/* Whether some direction's weights could add these SNRs up to `least`. */
INLINE int can_add_up(const Prefilter *prefilter, const float *snr, const float *sigma, float least) {
    for (int64_t first = 0; first < prefilter->pattern_count; first += WIDTH) {
        floats sum = {0}, norm = {0};
        for (int d = 0; d < prefilter->rows.detectors; d++) {
            const floats weight = AT(prefilter->patterns + d * prefilter->pattern_count + first) * sigma[d];
            sum += weight * snr[d], norm += weight * weight;
        }
        if (lanes_reaching(sum * sum, norm * (least * least + AT(prefilter->pattern_penalties + first)))) return 1;
    }
    return !prefilter->pattern_count || least <= 0;
}

/* Whether a squared SNR still reaches `least_power` once it is re-weighted as in Eq. (9). */
INLINE int reweighted_reaches(double power, double chisq, double least_power) {
    const double penalty = chisq > 1 ? (1 + chisq * chisq * chisq) / 2 : 1;
    return power * power * power >= least_power * least_power * least_power * penalty;
}

/* Whether a candidate could still count. `excess` is the sum of each detector's squared SNR times what its own reduced
 * chi-squared has above 1. */
INLINE int bears_chisq(const Prefilter *prefilter, const Allowance *allowance, const Candidate *candidate,
                       float excess) {
    if (excess <= 0) return 1;
    float total = 0;
    for (int d = 0; d < prefilter->rows.detectors; d++) total += candidate->snr[d] * candidate->snr[d];
    const float least = GREATER(allowance->least_reweighted_snr - allowance->slack[candidate->seed], 0);
    return reweighted_reaches(total, 1 + excess / total, least * least);
}

/* The loudest coherent SNR that these estimates admit, or 0. It owes nothing to the triggers found so far, so skipping
 * a candidate whose ceiling is below its row's threshold changes no result. */
INLINE float ceiling_snr(const Prefilter *prefilter, float least_snr, const float *snr, const float *slack,
                         const float *sigma) {
    float total = 1e-9f, weighted_slack = 0;
    int loud = 0;
    for (int d = 0; d < prefilter->rows.detectors; d++) {
        total += snr[d] * snr[d], weighted_slack += snr[d] * snr[d] * slack[d] * slack[d];
        loud += snr[d] + slack[d] * prefilter->tuning.single_share >= (float)prefilter->rows.single_snr;
    }
    if (loud < prefilter->rows.detectors_needed) return 0;
    const float network_snr = sqrtf(total), margin = sqrtf(weighted_slack / total), least = least_snr - margin;
    if (network_snr < least || !can_add_up(prefilter, snr, sigma, least)) return 0;
    return (network_snr + 2 * margin) / prefilter->tuning.loud_share;
}
