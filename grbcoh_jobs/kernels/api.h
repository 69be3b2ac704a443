/* All that Python sees of the kernels. cffi generates the bindings from this file, and the compiler holds both sides
 * to it. Before each call, and as each structure is made, binding.py checks an array's type and these notes:
 *
 *   SHAPE(a, b)    it has a x b elements        BELOW(n)       it is an index, or holds indices, from 0 to n - 1
 *   ROOM(n)        it has at least n            BETWEEN(a, b)  the same from a to b - 1
 *   WHERE(c)       this condition holds
 */
#pragma once
#include <stdint.h>
#define SHAPE(...)
#define ROOM(...)
#define BELOW(...)
#define BETWEEN(...)
#define WHERE(...)

enum { MAX_DETECTORS = 6, PADDING = 32, WIDEST = 16 }; /* arrays that are read as vectors have PADDING to spare */
typedef struct { float re, im; } cfloat;

/* The widest vectors that this processor and its system can use, in bits. */
int64_t widest_vectors(void);

/* ---- FFTs and waveforms: filtering/fft.c and chirp.c ---- */

enum { LANES = 8, TOGETHER = 16 }; /* columns in a vector; and cache lines that are read or written in a run */

/* One column transform, by decimation in frequency. */
typedef struct {
    const int32_t *radices SHAPE(stages);
    const int32_t *place SHAPE(length) BELOW(length); /* where each output ends up */
    const cfloat *twiddles SHAPE(length - 1);         /* for each stage, [butterfly][radix - 1] */
    int64_t length, stages;
} Columns;

typedef struct {
    Columns first, second;
    const cfloat *group_turns SHAPE(second.length / LANES, first.length);
    const float *lane_turns SHAPE(first.length, 2, LANES); /* the product of the two joins the passes */
    cfloat *lines SHAPE(TOGETHER, first.length + 1, LANES); /* scratch, like the next */
    cfloat *matrix SHAPE(first.length, second.length + 1);
    int64_t size WHERE(size == first.length * second.length);
} Transform;

/* In place and unnormalised. */
void inverse_fft(const Transform *plan, cfloat *values SHAPE(plan->size));

/* The inverse FFT of data x conj(template), where the template is 0 below `first`. `out` is aligned to 64 bytes. */
void matched_filter(const Transform *plan, int64_t first, int64_t end BELOW(plan->size + 1),
                    const cfloat *data ROOM((end + LANES - 1) / LANES * LANES), const cfloat *template SHAPE(end),
                    cfloat *out SHAPE(plan->size));

/* A real transform is a complex one of the samples in pairs. `turns[k]` is exp(-2 pi i k / (2 * half)), and `packed`
 * holds the pairs' inverse transform with its first element repeated at the end. The second function goes back. */
void unpack_real(int64_t half, const cfloat *turns SHAPE(half + 1), const cfloat *packed SHAPE(half + 1),
                 cfloat *spectrum SHAPE(half + 1));
void pack_real(int64_t half, const cfloat *turns SHAPE(half + 1), const cfloat *spectrum SHAPE(half + 1),
               cfloat *packed SHAPE(half));

/* The squared real transforms of windowed frames that overlap by half, each of twice the plan's length. Frames go in
 * `runs` of LANES. `turns` are as above, and `line` is scratch. */
void frame_powers(const Columns *plan WHERE(plan->length % 4 == 0), const cfloat *turns SHAPE(plan->length + 1),
                  const float *window SHAPE(2, plan->length), int64_t runs,
                  const float *samples SHAPE(runs * LANES + 1, plan->length), int64_t bins BELOW(plan->length + 2),
                  cfloat *line SHAPE(plan->length, LANES), float *powers SHAPE(bins, runs, LANES));

/* A post-Newtonian chirp on the bins [first, end), with a gain and extra cycles given at every knot_bins. */
void chirp(int64_t first WHERE(first >= 0), int64_t end, const double *x ROOM(end), const double *log_x ROOM(end),
           const double *x_to_minus_5 ROOM(end), const float *amplitude ROOM(end), const double *series SHAPE(8),
           const double *log_series SHAPE(8), int64_t knot_bins, const double *gains ROOM((end - 1) / knot_bins + 2),
           const double *extras ROOM((end - 1) / knot_bins + 2), cfloat *out SHAPE(end));

/* ---- A template over its reference: filtering/ratio.c ---- */

enum { HARMONICS = 5, TURN_RATES = 15, CONE_BINS = 384 };

/* A gain and a phase that are smooth between knots. A template that `is_mixed` is a sum of precession's harmonics. */
typedef struct {
    const float *gains SHAPE(templates, knots);
    const float *cycles SHAPE(templates, knots);
    const float *edges_hz SHAPE(templates, 3); /* where it starts to fade in, over what width, and where it ends */
    const float *cones SHAPE(is_mixed * templates, 2, knots);   /* half openings and turns */
    const cfloat *mixes SHAPE(is_mixed * templates, HARMONICS); /* the harmonics' factors */
    int64_t templates, knots, is_mixed;
} Tracks;

/* Evenly spaced frequencies, in runs that are interpolated from the same four knots. first_bin may be negative. */
typedef struct {
    const int32_t *run_starts SHAPE(runs + 1) BELOW(bins + 1);
    const int32_t *run_knots SHAPE(runs) BELOW(knots - 3);
    const float *weights SHAPE(4, bins + PADDING);
    const float *taper SHAPE(bins);
    const float *frequencies_hz SHAPE(bins);
    int64_t runs, knots, first_bin, bins WHERE(bins % PADDING == 0);
} Grid;

/* The conjugated ratio. */
void make_ratio(const Tracks *tracks, const Grid *grid WHERE(grid->knots == tracks->knots),
                int64_t template BELOW(tracks->templates), float *re ROOM(grid->bins + PADDING),
                float *im ROOM(grid->bins + PADDING));

/* For each detector and test waveform, the sum over all bins of a template's conjugated ratio times the detector's
 * `weights` times the waveform. Rows hold the real parts, then the imaginary ones. */
void ratio_overlaps(const Tracks *tracks, const Grid *grid WHERE(grid->knots == tracks->knots),
                    int64_t template BELOW(tracks->templates), int64_t detectors,
                    const float *weights SHAPE(detectors, 2, grid->bins), int64_t tests,
                    const float *waveforms SHAPE(tests, 2, grid->bins),
                    float *scratch SHAPE(detectors + 2, 2, grid->bins), cfloat *out SHAPE(detectors, tests));

/* Each template's greatest squared SNR in the first `samples` of a transform, from a signal's `products` with the
 * reference and the reference's `powers`. */
void best_overlaps(const Tracks *tracks, const Grid *grid WHERE(grid->knots == tracks->knots) WHERE(grid->bins <= 4096),
                   const Transform *fft WHERE(fft->size == 2 * grid->bins), const cfloat *products SHAPE(grid->bins),
                   const float *powers SHAPE(grid->bins), int64_t samples BELOW(fft->size),
                   float *out SHAPE(tracks->templates));

/* ---- What conditioning left of a chirp: filtering/holes.c ---- */

enum { TRACK_CELLS = 256, BINS_PER_HZ = 4 };

/* A time without data: a gate, or what lies beyond an end. Times count from the start of its series. */
typedef struct { double start_s, end_s, is_inpainted; } Gap;

/* Down-weighted pixels, in `frames` equal steps of time and in a range of cells. */
typedef struct {
    double start_s, frame_s;
    int64_t frames, first_cell, end_cell, first_sum; /* the last is its place in `removed_sums` */
} Patch;

typedef struct {
    const Gap *gaps SHAPE(gap_count);
    const Patch *patches SHAPE(patch_count);
    const double *removed_sums SHAPE(sum_count); /* [cell][frames + 1] for each patch: summed over earlier frames */
    const int32_t *in_reach SHAPE(detectors, trials, 4); /* the first gap and the end, and the same of the patches */
    const double *trial_times_s SHAPE(detectors, trials);
    const int32_t *cell_bins SHAPE(TRACK_CELLS + 1);       /* the cells' edges, in steps of 1 / BINS_PER_HZ */
    const float *widening_s SHAPE(detectors, TRACK_CELLS); /* what inpainting takes beyond each end of a gate */
    int64_t detectors, trials, gap_count, patch_count, sum_count;
} Holes;

/* The shares that normalise the SNR of a chirp that is given by `leads_s` and `shares`, if it merges at these times. */
void counted_shares(const Holes *holes, const float *leads_s SHAPE(TRACK_CELLS + 1),
                    const float *shares SHAPE(TRACK_CELLS), int64_t detector BELOW(holes->detectors), int64_t count,
                    const int64_t *trials SHAPE(count) BELOW(holes->trials), const double *times_s SHAPE(count),
                    float *out SHAPE(count));

/* ---- Exact SNRs, and the frequency bins: filtering/series.c and bins.c ---- */

/* The series has a sample for every UPSAMPLING of the trigger grid. A rough SNR comes from fewer taps. */
enum { UPSAMPLING = 4, ROUGH_UPSAMPLING_TAPS = 8, UPSAMPLING_TAPS = 48 };
enum { LONGEST_SEGMENT = 8192, CACHED_SEGMENTS = 128, MOST_EDGES = 127 };
enum { LONGEST_WINDOW = 1024 }; /* on the trigger grid; more than twice the Earth's width */

typedef struct Shape Shape;
int64_t shape_bytes(void);

typedef struct {
    Tracks tracks;
    Grid grid WHERE(grid.knots == tracks.knots); /* the frequencies of one segment of the series */
    const Transform *fft WHERE(fft->size == grid.bins) WHERE(grid.bins <= LONGEST_SEGMENT);
    const cfloat *series SHAPE(detectors, series_length); /* the reference's SNR, times its norm */
    const int64_t *trial_starts SHAPE(holes->trials) BELOW(series_length);
    const float *powers SHAPE(detectors, grid.bins); /* the reference's squared norm in each bin */
    const float *tail_weights SHAPE(grid.bins); /* a smooth bound on the root of a bin's share of any detector's */
    const cfloat *upsampling SHAPE(2, UPSAMPLING, UPSAMPLING_TAPS); /* rough and exact; conjugated */
    const float *tail_powers SHAPE(2);                              /* the share that the taps may leave out */
    const Holes *holes WHERE(holes->detectors == detectors);
    const float *reference_leads_s SHAPE(TRACK_CELLS + 1); /* its time before the merger at the cells' edges */
    const int32_t *slope_knots SHAPE(TRACK_CELLS + 1) BELOW(grid.knots - 3); /* the first of four for a template's */
    const float *slope_weights SHAPE(TRACK_CELLS + 1, 4);
    Shape *shape ROOM(shape_bytes()); /* scratch, like the next two */
    int64_t *segment_keys SHAPE(CACHED_SEGMENTS);
    float *segment_spectra SHAPE(CACHED_SEGMENTS, 2, grid.bins);
    int64_t first_sample, end_sample; /* of the trigger grid, from any trial's start: where the series gives an SNR */
    int64_t series_length, detectors BELOW(MAX_DETECTORS + 1), edge_count BELOW(MOST_EDGES + 1);
} Filter;

/* For each place and detector, its template's SNR at each of `lags` before a sample. The lags ascend. */
void snr_before(const Filter *filter, int64_t count,
                const int64_t *templates SHAPE(count, detectors) BELOW(filter->tracks.templates), int64_t detectors,
                const int64_t *chosen_detectors SHAPE(detectors) BELOW(filter->detectors),
                const int64_t *trials SHAPE(count, detectors) BELOW(filter->holes->trials),
                const int64_t *samples SHAPE(count, detectors)
                    BETWEEN(filter->first_sample + lags[-1], filter->end_sample + lags[0]),
                int64_t lag_count, const int64_t *lags SHAPE(lag_count),
                cfloat *out SHAPE(count, detectors, lag_count));

/* The shares that normalise those SNRs. */
void shares_before(const Filter *filter, int64_t count,
                   const int64_t *templates SHAPE(count, filter->detectors) BELOW(filter->tracks.templates),
                   const int64_t *trials SHAPE(count, filter->detectors) BELOW(filter->holes->trials),
                   const int64_t *samples SHAPE(count, filter->detectors), int64_t lag_count,
                   const int64_t *lags SHAPE(lag_count), float *out SHAPE(count, filter->detectors, lag_count));

/* The complex factor that the holes put on each cell of a matching signal's spectrum. */
void cell_factors(const Filter *filter, int64_t template BELOW(filter->tracks.templates),
                  int64_t detector BELOW(filter->detectors), int64_t trial BELOW(filter->holes->trials), int64_t sample,
                  cfloat *factors SHAPE(TRACK_CELLS));

/* Independent residuals of unit variance. Triggers of one template should be neighbours. */
void bin_residuals(const Filter *filter, int64_t count,
                   const int64_t *templates SHAPE(count, filter->detectors) BELOW(filter->tracks.templates),
                   const int64_t *trials SHAPE(count, filter->detectors) BELOW(filter->holes->trials),
                   const int64_t *samples SHAPE(count, filter->detectors)
                       BETWEEN(filter->first_sample, filter->end_sample),
                   cfloat *out SHAPE(count, filter->detectors, filter->edge_count));

/* The real and imaginary parts of the SNR between edges; and for each template that has a place, those of its squared
 * norm. Those follow the holes at a template's first place if it `follows_holes`; it should then have no other. */
void split_into_bins(const Filter *filter, const int64_t *edges SHAPE(CONE_BINS + 1) BELOW(filter->grid.bins + 1),
                     int64_t count,
                     const int64_t *templates SHAPE(count, filter->detectors) BELOW(filter->tracks.templates),
                     const int64_t *trials SHAPE(count, filter->detectors) BELOW(filter->holes->trials),
                     const int64_t *samples SHAPE(count, filter->detectors)
                       BETWEEN(filter->first_sample, filter->end_sample),
                     const int64_t *follows_holes SHAPE(filter->tracks.templates),
                     float *terms SHAPE(count, filter->detectors, 2, CONE_BINS),
                     float *shares SHAPE(filter->tracks.templates, filter->detectors, CONE_BINS));

/* ---- Peaks of coherent SNR: ranking/peaks.c, sky.c and sums.c ---- */

enum { DELAY_TAPS = 4 };

typedef struct {
    const int32_t *shifts SHAPE(detectors, points + PADDING); /* whole samples of delay from the central point's */
    const cfloat *delay_taps SHAPE(points, detectors, DELAY_TAPS); /* the rest of the delay, conjugated */
    const cfloat *response SHAPE(points, detectors);               /* F+ + i Fx */
    const int32_t *nearest_shifts SHAPE(points, detectors);        /* the delay, rounded */
    const cfloat *turned_response SHAPE(points, detectors, 2);     /* by handedness, with the phase of the rest */
    const float *sizes SHAPE(detectors, points + PADDING);         /* its magnitude */
    const float *probabilities SHAPE(points + PADDING);            /* that the burst lies nearest to each */
    const float *penalties SHAPE(points + PADDING);                /* odds.sky_prior_penalty */
    int64_t detectors, points, circular;
    double gain; /* by which an SNR between two samples can exceed the greater of them */
    double weakest_polarization;
} Sky;

/* The rows that are searched. Each names one trial of each detector. Samples count on the trigger grid. */
typedef struct {
    const int32_t *sources SHAPE(count, detectors) BELOW(trials);
    const float *levels SHAPE(detectors, trials, steps); /* the sensitivity, relative to the detector's spectrum */
    const int32_t *lags SHAPE(detectors, detectors, 2);  /* the least and greatest delay of the second */
    int64_t count, trials, steps, is_steady;             /* steady: all levels are 1 */
    int64_t trial_samples, cell_samples, detectors BELOW(MAX_DETECTORS + 1), detectors_needed;
    int64_t summed_samples; /* to each side of a peak, in the odds; 0 if peaks are not summed over */
    double single_snr;
} Rows;

/* A cell of one detector, the seed, in which a peak of a row may arrive. The rest are the prefilter's estimates. */
typedef struct {
    int32_t template, row, seed, cell;
    float ceiling_snr, snr[MAX_DETECTORS];
    int16_t arrivals[MAX_DETECTORS][2]; /* the first and last that are loud enough, from the cell's start */
} Candidate;

typedef struct {
    int32_t template, row, sample, point, handedness;
    float power, sigma[MAX_DETECTORS];
    cfloat snr[MAX_DETECTORS];
} Peak;

typedef struct Checks Checks;

/* Local maxima in time of coherent SNR that reach each row's threshold, from candidates in order of template. Without
 * `checks`, all are looked at. Returns their number, of which only `capacity` are stored, or -1 without memory. */
int64_t find_peaks(const Filter *filter, const Rows *rows WHERE(rows->trials == filter->holes->trials),
                   const Sky *sky WHERE(sky->detectors == rows->detectors == filter->detectors), const Checks *checks,
                   const float *thresholds SHAPE(rows->count), int64_t count, const Candidate *candidates SHAPE(count),
                   int64_t capacity, Peak *peaks SHAPE(capacity));

/* Move each peak to the most coherent of the points from its own `point` on, at nearby times inside its trial.
 * A peak that no such point can match gets power 0. */
void refine_peaks(const Filter *filter, const Rows *rows WHERE(rows->trials == filter->holes->trials),
                  const Sky *sky WHERE(sky->detectors == rows->detectors == filter->detectors), int64_t points_each,
                  int64_t count, Peak *peaks SHAPE(count));

/* For each peak on the grid, the sum of Eq. (14) with time in samples; and the volume that its own point sees, over
 * the localisation's mean in the noise of the detectors' spectra. */
void sum_over_sky(const Filter *filter, const Rows *rows WHERE(rows->trials == filter->holes->trials),
                  const Sky *sky WHERE(sky->detectors == rows->detectors == filter->detectors), int64_t count,
                  const Peak *peaks SHAPE(count), const float *slopes SHAPE(count), float *sums SHAPE(count),
                  float *volumes SHAPE(count));

/* ---- Precessing templates: ranking/orientations.c and nearness.c ---- */

enum { DIRECTIONS = 48, MOST_SHIFT = 12, SKETCH_POINTS = 80, COORDINATES = 8 };

typedef struct {
    const float *factors SHAPE(2, HARMONICS, 2, DIRECTIONS); /* by handedness; real and imaginary */
    const float *cycles_per_sample SHAPE(CONE_BINS);
    const float *shifts SHAPE(2 * MOST_SHIFT + 1, 2, CONE_BINS); /* each bin's factor for a later sample */
} Orientations;

typedef struct {
    float power, log_occam_factor; /* Eq. (21) */
    float turn_rate;               /* the factor of the cone's turns */
    int32_t shift;
    float gains[MAX_DETECTORS]; /* each detector's norm, over the dominant harmonic's */
    cfloat snr[MAX_DETECTORS], mixes[MAX_DETECTORS][HARMONICS];
} Oriented;

/* For each template: `angles` has the half openings and the turns, and `shares` those of the squared norm of its
 * aligned-spin counterpart. For each peak: `given` has the SNR of that counterpart with the dominant harmonic's phase,
 * `delays` samples before the peak, and `responses` is what that harmonic's SNR should be in proportion to.
 * `snr_exponent` and `least_slope` are those of odds.snr_slope. */
void best_orientations(const Orientations *table, int64_t detectors BELOW(MAX_DETECTORS + 1), int64_t cones,
                       const float *angles SHAPE(cones, 2, CONE_BINS), const float *rate_ranges SHAPE(cones),
                       const float *shares SHAPE(cones, detectors, CONE_BINS), int64_t count,
                       const int64_t *templates SHAPE(count) BELOW(cones),
                       const float *given SHAPE(count, detectors, 2, CONE_BINS),
                       const float *delays SHAPE(count, detectors), const cfloat *responses SHAPE(count, detectors),
                       float snr_exponent, float least_slope, Oriented *out SHAPE(count));

/* On a coarse grid of frequencies: the counterpart's amplitude over the noise, and the dominant harmonic's phase. */
typedef struct {
    float amplitudes[SKETCH_POINTS], phases[SKETCH_POINTS], half_openings[SKETCH_POINTS], turns[SKETCH_POINTS];
    float coordinates[COORDINATES], rate_range;
    float factors[HARMONICS]; /* for a signal: the size of each harmonic's, from its orientation */
} Sketch;

/* For each signal, the `kept` nearest templates that are nearer than what `mismatches` held, in order. Only those are
 * tried whose coordinates lie within `radius`. The first row of `columns` ascends; `order` gives the template in each
 * place, and `firsts` the first place that a signal can reach. A signal is done once it has less than `enough`.
 * `slopes` is the phase that a unit of time adds at each frequency. */
void nearest_templates(const float *slopes SHAPE(SKETCH_POINTS), int64_t templates,
                       const Sketch *sketches SHAPE(templates),
                       const float *columns SHAPE(COORDINATES, templates + PADDING),
                       const int64_t *order SHAPE(templates) BELOW(templates), int64_t signals,
                       const Sketch *given SHAPE(signals), const int64_t *firsts SHAPE(signals) BELOW(templates + 1),
                       float radius, float enough, int64_t kept WHERE(kept > 0), float *mismatches SHAPE(signals, kept),
                       int32_t *nearest SHAPE(signals, kept));

/* ---- The prefilter: prefilter/ ---- */

enum { TILE = 32 };            /* the most trials that are transformed together, one in each lane */
enum { LONGEST_BLOCK = 1024 }; /* of the two sizes of block; the other is half that */
/* A cell's flanks start this many cells away. The far ones are read only if the near ones are loud. */
enum { FLANK_START = 3, NEAR_FLANK_END = 7, FAR_FLANK_END = 33 };

/* A block is one FFT of every trial, at the same place in each. Slides never join two blocks. */
typedef struct {
    int16_t *spectra SHAPE(blocks, detectors, trials, size, 2);
    float *units SHAPE(blocks, detectors, trials); /* the power of one count in a map, for a ratio of 1 */
    const int32_t *twiddles SHAPE(size, 2);
    const int32_t *first_cells SHAPE(blocks); /* of its map, counted from the trial's start */
    int64_t blocks, detectors, size WHERE((size - LONGEST_BLOCK) * (2 * size - LONGEST_BLOCK) == 0);
    int64_t used_trials BELOW(trials + 1), trials WHERE(trials % TILE == 0);
    int64_t unscanned;            /* a bit for each detector that is left out */
    int64_t skipped_cells, cells; /* of a block: those before the map, and those in it */
    int64_t centre_bin;           /* moved to 0, so that neighbouring samples are in phase */
    double full_scale;            /* the most that a sample can reach; midpoints clip above 2^14 */
} Scan;

/* Transform one detector's blocks of a reference's series. `shares` are what the holes leave of the reference, every
 * `node_step` samples; a trial starts `node_starts` samples after the first. */
void fill_tiles(const Scan *scan, const Grid *grid WHERE(grid->bins == scan->size),
                const Transform *fft WHERE(fft->size <= 4 * LONGEST_BLOCK), int64_t detector BELOW(scan->detectors),
                int64_t series_length, const cfloat *series SHAPE(series_length),
                const int64_t *trial_starts SHAPE(scan->used_trials) BELOW(series_length), int64_t nodes,
                const float *shares SHAPE(nodes), int64_t node_step,
                const int64_t *node_starts SHAPE(scan->used_trials) BELOW(nodes * node_step));

/* Each template's ratio as the scan takes it, with a greatest magnitude of 1, and the sums of its squared magnitude
 * with each row of `weights`. The last of a template's sums is the square that it was divided by. */
void scan_ratios(const Scan *scan, const Tracks *tracks,
                 const Grid *grid WHERE(grid->bins == scan->size) WHERE(grid->knots == tracks->knots), int64_t rows,
                 const float *weights SHAPE(rows, scan->size), int32_t *ratios SHAPE(tracks->templates, scan->size, 2),
                 float *sums SHAPE(tracks->templates, rows + 1));

/* Those of search/prefilter/tuning.py that the kernels apply. */
typedef struct {
    float checked_share, single_share, loud_share, clear_lead_snr, sky_penalty_share, unscanned_snr;
    float quiet_flank_power, chisq_per_flank_power, tested_seed_snr, quiet_chisq, shared_excess;
    float much_taken_root, rough_norm_gain, narrow_sidelobe_power;
} Tuning;

typedef struct {
    Rows rows;
    Tuning tuning;
    /* The sizes of the antenna response across the patch, and their sky-prior penalties. With none, any may occur. */
    const float *patterns SHAPE(rows.detectors, pattern_count);
    const float *pattern_penalties SHAPE(pattern_count);
    /* The root of the share of the reference's power that the holes leave; if `is_whole`, all are 1. */
    const float *kept_roots SHAPE(rows.detectors, rows.trials, rows.steps);
    /* Ranges of delay, each narrower than the last; and the penalty of a delay that no later tier holds. */
    const int32_t *tier_lags SHAPE(tiers, rows.detectors, rows.detectors, 2);
    const float *tier_penalties SHAPE(tiers);
    int64_t is_whole, tiers WHERE(tiers > 0), pattern_count WHERE(pattern_count % WIDEST == 0);
} Prefilter;

/* For one template, by detector. `slack` is how far an estimate may fall short of the SNR. */
typedef struct {
    float sigma[MAX_DETECTORS], slack[MAX_DETECTORS];
    float power_scale[MAX_DETECTORS]; /* from a map to squared SNR */
    float most_weight[MAX_DETECTORS]; /* in the coherent SNR, for any direction */
    float sidelobe[MAX_DETECTORS];    /* the share of a matching signal's SNR that shows in the flanks of its peak */
    float least_snr, counted_snr, least_reweighted_snr, lone_snr; /* see levels.py */
    float seed_snr;                                               /* the least of a seed */
} Allowance;

/* For each detector, the rows in order of its trial; `starts` says where those of each trial begin. */
typedef struct {
    const int32_t *starts SHAPE(detectors, trials + 1) BELOW(row_count + 1);
    const int32_t *rows SHAPE(detectors, row_count + PADDING) BELOW(row_count);
    /* The second detector's trial in those rows, in halves of 16 bits: reading these is most of pairing's cost. */
    const uint16_t *partners SHAPE(halves, detectors, detectors, row_count + PADDING);
    const int32_t *lags SHAPE(tiers, detectors, detectors, 2); /* the prefilter's, in cells */
    int64_t halves, tiers, detectors, trials, row_count;
    int64_t margin_cells; /* the margins of a map hold partners and flanks, but no seeds */
} Pairing;

/* Scan and pair some templates, `together` at a time. Returns the number of candidates; or more than `capacity` if
 * they need more room, or -1 without memory. */
int64_t find_candidates(const Scan *scan, const Prefilter *prefilter WHERE(prefilter->rows.trials == scan->used_trials),
                        const Pairing *pairing WHERE(pairing->trials == scan->used_trials),
                        const float *thresholds SHAPE(pairing->row_count), int64_t templates,
                        const int32_t *ratios SHAPE(templates, scan->size, 2),
                        const float *midpoint_gains SHAPE(templates, scan->detectors),
                        const Allowance *allowances SHAPE(templates), int64_t together WHERE(together > 0),
                        uint16_t *maps SHAPE(together, scan->detectors, scan->trials, scan->cells), int64_t capacity,
                        Candidate *candidates SHAPE(capacity));

/* The prefilter's last stages, which `find_peaks` runs while it has a template's filter in hand. */
typedef struct Checks {
    const Prefilter *prefilter;
    const Allowance *allowances SHAPE(templates);
    int64_t templates;
} Checks;
