/* A template's exact SNR, wherever it is asked for: a short filter on its reference's series. */
#pragma once

#include "fft.h"
#include "holes.h"

/* The series is filtered in chunks. */
enum { CHUNK = 4, CACHED_CHUNKS = 1 << 14 };

/* A rough SNR comes from fewer taps, in the filter and between its samples. */
typedef enum { ROUGH, EXACT } Precision;

typedef struct {
    int64_t key;
    cfloat values[CHUNK];
} Chunk;

enum { CUT_BINS = BINS_PER_HZ + 1 };

/* An edge between two frequency bins fades out over 1 Hz, from the bin `first` on. */
typedef struct {
    int64_t first;
    float window[CUT_BINS], share;
    cfloat signal_share; /* of a matching signal's SNR; that of the power, unless a gap cuts the template off nearby */
} Edge;

/* A detector's edges, and the Cholesky factor of the covariance of the residuals at them. */
typedef struct {
    Edge edges[MOST_EDGES];
    float factor[MOST_EDGES * MOST_EDGES];
    int is_placed;
} Bins;

/* The share that normalises the SNR is worked out every NODE_SAMPLES of the series, and is a straight line between. */
enum { NODE_SAMPLES = 8, CACHED_NODES = 1 << 10 };

typedef struct {
    int64_t generation, trial, key;
    float share;
} Node;

/* What has been worked out for the template in hand. */
struct Shape {
    float re[LONGEST_SEGMENT + PADDING], im[LONGEST_SEGMENT + PADDING], squares[LONGEST_SEGMENT + PADDING];
    float for_re[2 * LONGEST_SEGMENT + PADDING], for_im[2 * LONGEST_SEGMENT + PADDING]; /* taps, by part of the sum */
    cfloat transformed[LONGEST_SEGMENT];
    float sigma[MAX_DETECTORS];
    int64_t first_tap[2], taps[2]; /* by precision: the first's place in the series, and their number */
    int64_t generation;
    Chunk chunks[CACHED_CHUNKS];
    Bins bins[MAX_DETECTORS], bins_with_holes;
    int64_t template, track_generation;
    int has_track; /* made only once a hole is near */
    Track track;
    float cell_shares[MAX_DETECTORS][TRACK_CELLS];
    Node nodes[CACHED_NODES];
};

/* Take a template in hand: its ratio and norms, and with the second function its taps too. */
void shape_template(const Filter *filter, int64_t template);
void load_template(const Filter *filter, int64_t template);

/* The template in hand on its way through a trial's holes. */
Passage passage_of(const Filter *filter, int detector, int64_t trial);

/* The time of a sample of the trigger grid. */
INLINE double time_of(const Filter *filter, double sample) {
    return sample / (UPSAMPLING * filter->grid.bins / BINS_PER_HZ);
}

/* The share of its squared norm that the SNR at a sample of the trigger grid is normalised by. */
float share_at(const Filter *filter, int detector, int64_t trial, int64_t sample);

/* A cell's first bin in the filter's grid. */
INLINE int64_t first_bin_of(const Filter *filter, int cell) {
    return LESSER(GREATER(filter->holes->cell_bins[cell] - filter->grid.first_bin, 0), filter->grid.bins);
}

/* Ask memory for what the next function will read. */
void fetch_between(const Filter *filter, int detector, int64_t trial, int64_t first, int64_t last);

/* Roughly, the greatest SNR between two samples of the trigger grid. */
float loudest_between(const Filter *filter, int detector, int64_t trial, int64_t first, int64_t last);

/* One detector's own reduced chi-squared of the frequency bins. */
float single_chisq(const Filter *filter, int detector, int64_t trial, int64_t sample);

/* The complex SNR from one sample of the trigger grid on. `re` and `im` need PADDING. */
void read_window(const Filter *filter, Precision precision, int detector, int64_t trial, int64_t first, int64_t count,
                 float *re, float *im);
