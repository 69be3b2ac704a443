#include "holes.h"

/* The full width of a smooth step with the spread of a cell's times, and with that of its ringing. */
static const float BLUR_PER_SPAN = 1.3, BLUR_PER_EDGE = 1.8;
/* No part of a chirp is sharper in time than this many of its cycles. */
static const float LEAST_EDGE_CYCLES = 0.25;
/* Farther from an edge than this, in the argument of Fresnel's integrals, the ripples cancel in every sum. */
static const float RIPPLE_REACH = 3.5;
/* Beside a hole, a share of what a chirp keeps nearby reaches it by ways that the model lacks, such as the ringing of
 * spectral lines. Below the least share, that of noise 45 times as loud, such ways reach farther. */
static const float LEAKING_SHARE = 0.02, NEARBY_S = 0.5, LEAST_SHARE = 5e-4;

INLINE float width_hz(const Holes *holes, int cell) {
    return (float)(holes->cell_bins[cell + 1] - holes->cell_bins[cell]) / BINS_PER_HZ;
}

void make_track(const Holes *holes, const float *leads_s, int first_cell, int end_cell, Track *track) {
    track->first_cell = first_cell, track->end_cell = end_cell;
    float earlier = leads_s[first_cell];
    for (int cell = 0; cell < TRACK_CELLS; cell++) {
        const float later = cell < first_cell || cell >= end_cell ? earlier : LESSER(leads_s[cell + 1], earlier);
        const float span = earlier - later, least = LEAST_EDGE_CYCLES * BINS_PER_HZ / holes->cell_bins[cell];
        const float edge = sqrtf(span / width_hz(holes, cell) / 2 + least * least);
        track->times_s[cell] = -(earlier + later) / 2, track->span_s[cell] = span, track->edge_s[cell] = edge;
        track->blur_s[cell] = sqrtf(power((cfloat){BLUR_PER_SPAN * span, BLUR_PER_EDGE * edge}));
        earlier = later;
    }
}

INLINE double merger_time_s(const Passage *passage, double time_s) {
    return passage->holes->trial_times_s[passage->detector * passage->holes->trials + passage->trial] + time_s;
}

INLINE int meets(const Track *track, int first_cell, int end_cell, float start_s, float end_s) {
    enum { MARGIN_S = 1 };
    return first_cell < end_cell && start_s < track->times_s[end_cell - 1] + track->blur_s[end_cell - 1] + MARGIN_S &&
           end_s > track->times_s[first_cell] - track->blur_s[first_cell] - MARGIN_S;
}

INLINE double removed_before(const double *sums, int64_t frames, double frame) {
    if (frame <= 0) return 0;
    if (frame >= frames) return sums[frames];
    const int64_t whole = frame;
    return sums[whole] + (frame - whole) * (sums[whole + 1] - sums[whole]);
}

INLINE void apply_patch(const Holes *holes, const Track *track, const Patch *patch, float start_s, float *gains) {
    const int first = GREATER(patch->first_cell, track->first_cell), end = LESSER(patch->end_cell, track->end_cell);
    const float per_s = 1 / patch->frame_s;
    if (!meets(track, first, end, start_s, start_s + patch->frames * patch->frame_s)) return;
    for (int cell = first; cell < end; cell++) {
        /* A mean over the cell's own time, and over the frame by which neighbouring frames overlap. */
        const float middle = (track->times_s[cell] - start_s) * per_s;
        const float half = sqrtf(power((cfloat){track->span_s[cell] * per_s, 1})) / 2;
        if (middle + half <= 0 || middle - half >= patch->frames) continue;
        const double *sums = holes->removed_sums + patch->first_sum + (cell - patch->first_cell) * (patch->frames + 1);
        const double low = (double)middle - half, high = (double)middle + half;
        const double removed = removed_before(sums, patch->frames, high) - removed_before(sums, patch->frames, low);
        gains[cell] *= 1 - removed / (2 * half);
    }
}

INLINE void apply_patches(const Passage *passage, double merger_s, float *gains) {
    const int32_t *reach = in_reach_of(passage->holes, passage->detector, passage->trial);
    for (const Patch *each = passage->holes->patches + reach[2]; each < passage->holes->patches + reach[3]; each++)
        apply_patch(passage->holes, passage->track, each, each->start_s - merger_s, gains);
}

float kept_share(const Passage *passage, double time_s, float *restrict gains) {
    const Holes *holes = passage->holes;
    const Track *track = passage->track;
    const int32_t *reach = in_reach_of(holes, passage->detector, passage->trial);
    const float *widening_s = holes->widening_s + passage->detector * TRACK_CELLS;
    const double merger_s = merger_time_s(passage, time_s);
    for (int cell = 0; cell < TRACK_CELLS; cell++) gains[cell] = 1;
    for (const Gap *gap = holes->gaps + reach[0]; gap < holes->gaps + reach[1]; gap++) {
        const float start_s = gap->start_s - merger_s, end_s = gap->end_s - merger_s, widens = gap->is_inpainted;
        if (!meets(track, track->first_cell, track->end_cell, start_s, end_s)) continue;
        for (int cell = 0; cell < TRACK_CELLS; cell++) {
            const float wider = widens * widening_s[cell], per_s = 1 / track->blur_s[cell];
            const float left = gains[cell] - smooth_step((track->times_s[cell] - start_s + wider) * per_s + 0.5f) +
                               smooth_step((track->times_s[cell] - end_s - wider) * per_s + 0.5f);
            gains[cell] = LESSER(GREATER(left, 0), 1);
        }
    }
    apply_patches(passage, merger_s, gains);
    /* Summed as a loss, so that an untouched chirp keeps exactly 1. */
    floats lost = {0};
    for (int cell = 0; cell < TRACK_CELLS; cell += WIDTH) lost += AT(passage->shares + cell) * (1 - AT(gains + cell));
    return GREATER(1 - sum_of(lost), 0);
}

float counted_share(const Passage *passage, double time_s) {
    float gains[TRACK_CELLS];
    const float kept = kept_share(passage, time_s, gains);
    if (kept > 10 * LEAKING_SHARE) return kept;
    const float before = kept_share(passage, time_s - NEARBY_S, gains);
    const float after = kept_share(passage, time_s + NEARBY_S, gains);
    return sqrtf(power((cfloat){kept, GREATER(LEAKING_SHARE * GREATER(before, after), LEAST_SHARE)}));
}

/* Fresnel's step, (1 + i) / 2 + C(x) + i S(x) over 1 + i, from Abramowitz and Stegun 7.3.32 and 7.3.33. */
INLINE cfloat fresnel_step(float x) {
    const float size = fabsf(x), cycles = x * x / 4;
    const float f = (1 + 0.926f * size) / (2 + size * (1.792f + 3.104f * size));
    const float g = 1 / (2 + size * (4.142f + size * (3.492f + 6.67f * size)));
    const cfloat tail = times((cfloat){(g + f) / 2, (f - g) / 2}, turned_back(roundf(cycles) - cycles));
    return x > 0 ? (cfloat){1 - tail.re, -tail.im} : tail;
}

/* Add `jump` times what Fresnel's step has beyond the smooth one, for an edge `edge_s` after the merger. */
static void add_ripples(const Passage *passage, float edge_s, float widens, float jump, cfloat *ripples) {
    const Holes *holes = passage->holes;
    const Track *track = passage->track;
    const float *widening_s = holes->widening_s + passage->detector * TRACK_CELLS;
    float after_s[TRACK_CELLS];
    int nearest = track->first_cell;
    for (int cell = track->first_cell; cell < track->end_cell; cell++) {
        after_s[cell] = track->times_s[cell] - edge_s - widens * widening_s[cell];
        if (track->times_s[cell] < edge_s) nearest = cell;
    }
    /* The widening soars at the ends of the band, where the track would cross the edge again. */
    while (nearest > track->first_cell && after_s[nearest] >= 0) nearest--;
    while (nearest + 1 < track->end_cell && after_s[nearest + 1] < 0) nearest++;
    if (nearest + 1 < track->end_cell && fabsf(after_s[nearest + 1]) < fabsf(after_s[nearest])) nearest++;
    /* The argument comes from the phase that the chirp gains on a tone at the edge, so the track may be curved. */
    for (int step = -1; step <= 1; step += 2) {
        float cycles = power((cfloat){after_s[nearest] / track->edge_s[nearest] / 2, 0});
        for (int cell = nearest; cell >= track->first_cell && cell < track->end_cell; cell += step) {
            if (cell != nearest)
                cycles += step * (after_s[cell] * width_hz(holes, cell) +
                                  after_s[cell - step] * width_hz(holes, cell - step)) / 2;
            else if (step < 0) continue;
            const float x = copysignf(2 * sqrtf(GREATER(cycles, 0)), after_s[cell]), reach = x / RIPPLE_REACH;
            if (fabsf(reach) > 2 || (cell != nearest && step * after_s[cell] < 0)) break;
            const float x_step = track->span_s[cell] / track->edge_s[cell]; /* a cell averages what turns within it */
            const float size = jump * expf(-reach * reach * reach * reach - 0.41f * x_step * x_step * (x * x + 1));
            const cfloat whole = fresnel_step(x);
            ripples[cell].re += size * (whole.re - smooth_step(after_s[cell] / track->blur_s[cell] + 0.5f));
            ripples[cell].im += size * whole.im;
        }
    }
}

void make_ripples(const Passage *passage, double time_s, cfloat *ripples) {
    const int32_t *reach = in_reach_of(passage->holes, passage->detector, passage->trial);
    const double merger_s = merger_time_s(passage, time_s);
    float weights[TRACK_CELLS];
    for (int cell = 0; cell < TRACK_CELLS; cell++) ripples[cell] = (cfloat){0, 0}, weights[cell] = 1;
    for (const Gap *gap = passage->holes->gaps + reach[0]; gap < passage->holes->gaps + reach[1]; gap++) {
        add_ripples(passage, gap->start_s - merger_s, -gap->is_inpainted, -1, ripples);
        add_ripples(passage, gap->end_s - merger_s, gap->is_inpainted, 1, ripples);
    }
    apply_patches(passage, merger_s, weights);
    for (int cell = 0; cell < TRACK_CELLS; cell++) ripples[cell].re *= weights[cell], ripples[cell].im *= weights[cell];
}

void counted_shares(const Holes *holes, const float *leads_s, const float *shares, int64_t detector, int64_t count,
                    const int64_t *trials, const double *times_s, float *out) {
    int first = 0, end = TRACK_CELLS;
    while (first + 1 < end && !shares[first]) first++;
    while (first + 1 < end && !shares[end - 1]) end--;
    Track track;
    make_track(holes, leads_s, first, end, &track);
    for (int64_t i = 0; i < count; i++) {
        const Passage passage = {holes, &track, shares, detector, trials[i]};
        out[i] = has_holes(holes, detector, passage.trial) ? counted_share(&passage, times_s[i]) : 1;
    }
}
