/* What conditioning left of a chirp. A chirp passes each frequency at one time, so each keeps the gain that the data
 * have there. docs/method.md gives the model. */
#pragma once

#include "simd.h"

/* A chirp's way through the cells. `times_s` count from its merger and ascend. Over `edge_s` it rings as it is cut off,
 * and over `blur_s` a cell's power is spread. */
typedef struct {
    float times_s[TRACK_CELLS], span_s[TRACK_CELLS], edge_s[TRACK_CELLS], blur_s[TRACK_CELLS];
    int first_cell, end_cell;
} Track;

/* A track with its shares of the power in one detector, in one trial. */
typedef struct {
    const Holes *holes;
    const Track *track;
    const float *shares;
    int64_t detector, trial;
} Passage;

INLINE const int32_t *in_reach_of(const Holes *holes, int64_t detector, int64_t trial) {
    return holes->in_reach + 4 * (detector * holes->trials + trial);
}

INLINE int has_holes(const Holes *holes, int64_t detector, int64_t trial) {
    const int32_t *reach = in_reach_of(holes, detector, trial);
    return reach[0] < reach[1] || reach[2] < reach[3];
}

/* From the time before the merger at each edge of the cells. Only the cells from `first_cell` on hold power. */
void make_track(const Holes *holes, const float *leads_s, int first_cell, int end_cell, Track *track);

/* The share of its power that a chirp keeps if it merges `time_s` into the trial, and in `gains` each cell's. */
float kept_share(const Passage *passage, double time_s, float *gains);

/* The share that its SNR is normalised by: the same, unless that is lost in the error of the model. */
float counted_share(const Passage *passage, double time_s);

/* The complex factors on the chirp's spectrum are `gains` plus these: it rings where a gap cuts it off. */
void make_ripples(const Passage *passage, double time_s, cfloat *ripples);
