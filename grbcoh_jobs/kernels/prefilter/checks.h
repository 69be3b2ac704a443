/* What `find_peaks` calls of the prefilter, if that is on. */
#pragma once

#include "ranking/peak.h"

typedef struct {
    int64_t template, detector, trial, cell;
    float chisq;
} TestedSeed;

/* The loudest coherent SNR that a candidate may give, or 0 if it is dropped. It may raise the visit's `least_snr`. */
float check(const Checks *checks, const Filter *filter, const Sky *sky, const Candidate *candidate, TestedSeed *tested,
            Visit *visit, Windows *windows);

/* Ask memory for what the next candidates will read. */
void fetch_ahead(const Filter *filter, const Rows *rows, const float *thresholds, const Candidate *each,
                 const Candidate *end);
