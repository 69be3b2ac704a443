/* The coherent SNR over sky points, in a short window of each detector's SNR. */
#pragma once

#include "filtering/series.h"

enum { MARGIN = 2 * PADDING, WINDOW_ROOM = LONGEST_WINDOW + 3 * MARGIN };

/* Each detector's SNR around one moment, from the trigger grid's sample `first` on. It is 0 in a MARGIN at each
 * end, which `count` leaves out. */
typedef struct {
    int64_t first[MAX_DETECTORS], count[MAX_DETECTORS];
    float sigma[MAX_DETECTORS], most[MAX_DETECTORS];
    float re[MAX_DETECTORS][WINDOW_ROOM], im[MAX_DETECTORS][WINDOW_ROOM];
    float bound[MAX_DETECTORS][WINDOW_ROOM]; /* on the SNR between this sample and the next; `most` is the greatest */
} Windows;

/* What becomes of a quick estimate of the power, from each detector's nearest sample. A circular search has those. */
typedef enum { UNUSED, SCREENING, FINAL } Estimates;

/* Some points, at the geocentre times that reach the detector `anchor` in `samples` samples from `start` on.
 * With an anchor of -1, `start` is the geocentre's time. */
typedef struct {
    int detectors, detectors_needed, anchor;
    int64_t first_point, end_point, start, samples;
    float least_snr, single_snr;
    float penalty_share; /* a point needs this share of its sky-prior penalty, in power, on top of `least_snr` */
    Estimates estimates;
} Visit;

/* For each geocentre time from `first` on: the best power, and twice its point plus its handedness. */
typedef struct {
    int64_t first, count;
    float power[WINDOW_ROOM];
    int32_t choice[WINDOW_ROOM];
} Best;

INLINE int32_t shift_of(const Sky *sky, int detector, int64_t point) {
    return sky->shifts[detector * (sky->points + PADDING) + point];
}

INLINE float size_of(const Sky *sky, int detector, int64_t point) {
    return sky->sizes[detector * (sky->points + PADDING) + point];
}

/* The cube of the network's sensitivity towards a point. */
INLINE float volume_of(const Sky *sky, int detectors, const float *sigma, int64_t point) {
    float norm = 0;
    for (int d = 0; d < detectors; d++) norm += power((cfloat){size_of(sky, d, point) * sigma[d], 0});
    return norm * sqrtf(norm);
}

float mean_volume(const Sky *sky, int detectors, const float *sigma);

/* Read what is needed for arrivals from `first` to `last`. */
void fill_window(const Filter *filter, Precision precision, const Sky *sky, int detector, int64_t trial, int64_t first,
                 int64_t last, Windows *windows);

/* Whether any time reaches `least_snr`. With `best`, fill that in; what is below `least_snr` may be missing from it. */
int visit_points(const Sky *sky, const Windows *windows, const Visit *visit, Best *best);

/* The sum over times and points, and the mean over handedness, of probability x volume x exp(slope x (power - peak)).
 * What is louder than the peak belongs to another, and is left out. */
float sum_points(const Sky *sky, const Windows *windows, const Visit *visit, float peak_power, float slope);

/* Each detector's SNR for one point and geocentre time. */
void snr_of_point(const Sky *sky, int detectors, const Windows *windows, int64_t point, int64_t time, cfloat *snr);
