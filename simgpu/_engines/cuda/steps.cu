// Each direction's exact count, with no sort and no array of projections.
//
// Every rule asks for the largest projected value t that passes a test of t, of k = #{z <= t}, and
// of j, the number of mirror images at or below t. Each test is easier to pass with a smaller t, a
// larger k or a smaller j. So a histogram of the values and images shows the bins that surely hold
// a passing value, and those that cannot. The few bins in doubt are gathered in a second pass and
// settled exactly. If they hold too much for that, they get a finer histogram first.
//
// Float32 screens each pair and each test, and float64 is used only where that leaves a doubt.
//
// A job is one row and direction. One that is not settled within ROUNDS passes is left UNFINISHED,
// and the caller sorts it.

#define BINS 1024
#define BINS_PER_THREAD (BINS / THREADS)
#define CAPACITY 1024    // of values and images that can be settled exactly
#define MOST_IN_DOUBT 64 // bins at a time, from the top, so that every round narrows the search
#define FAR_OUT -16.0    // the first histogram starts here,
#define FIRST_SHIFT 45   // with 128 bins to each power of two
// Each is well above what float32 can be out by: in a projection, for each unit of its terms;
// and in a normal tail above 1e-30, as a share of it.
#define SCREEN_ERROR 0x1p-18f
#define SCREEN_MARGIN 1e-3f

enum Phase { COUNTING, GATHERING, DONE };

struct Job {
    const double *z1, *z2;
    double cosine, sine, rate, sigma, listed, added;
    int rule;
};

struct Search {
    // Bin 0 holds the keys below `origin`, and the last bin reaches `top`. The others are 2^shift
    // wide. Nothing above `top` passes. While gathering, the window is [origin, top].
    Key origin, top;
    Index best;      // the largest count known to pass,
    double best_cut; // and a cut that gives it
    Index settled;   // of so many smallest values, none beyond `best` passes
    Index values_below, images_below; // the window
    int shift, phase;
    bool is_first; // pass
};

struct Tally {
    unsigned values[BINS], images[BINS];
    Key gathered[CAPACITY]; // values from the front, images from the back
    unsigned n_values, n_images;
};

struct Scratch {
    Search search;
    Tally tally;
};
static_assert(sizeof(Scratch) <= SCRATCH_BYTES, "cloud.py must allocate more for each job");

__device__ inline bool passes(const Job &job, Key key, unsigned k, unsigned j) {
    double t = value_of(key);
    if (job.rule != FLOORED_RULE && rough(job.sigma) < 1e30f) {
        float estimate = j + (job.rule == PLUS_ONE_RULE), limit = rough(job.rate) * k;
        if (job.rule == NORMAL_RULE) estimate = normcdff(rough(t) / rough(job.sigma));
        if (fabsf(estimate - limit) > SCREEN_MARGIN * limit + 1e-30f) return estimate < limit;
    }
    double allowed = job.rate * k, tail = allowed;
    if (job.rule == MIRROR_RULE) return j <= allowed;
    if (job.rule == PLUS_ONE_RULE) return j + 1 <= allowed;
    if (job.rule == FLOORED_RULE) {
        if (fmax(j + job.added, 1.0) > allowed) return false;
        tail = allowed / (fmax(job.listed - k, job.listed / 2) + allowed);
    }
    return tail >= 1 || t <= job.sigma * normcdfinv(tail);
}

__device__ inline bool is_guarded(const Job &job) { return job.rule == PLUS_ONE_RULE || job.rule == FLOORED_RULE; }

__device__ inline Search first_search(const Job &job) {
    Search search = {};
    search.origin = key_of(FAR_OUT);
    search.top = key_of(is_guarded(job) ? -MIRROR_TIE : CEILING);
    search.shift = FIRST_SHIFT;
    search.best_cut = -infinity();
    search.phase = job.rate > 0 && job.sigma > 0 ? COUNTING : DONE;
    search.is_first = true;
    return search;
}

// The bin of -size in the first pass. A float has 29 bits fewer than a double.
__device__ inline int first_bin_of(float size) {
    int from_origin = __float_as_int(-(float)FAR_OUT) - __float_as_int(size);
    return from_origin < 0 ? 0 : min((from_origin >> (FIRST_SHIFT - 29)) + 1, BINS - 1);
}

__device__ inline int bin_of(const Search &search, Key key) {
    if (key < search.origin) return 0;
    Key bin = ((key - search.origin) >> search.shift) + 1;
    return bin < BINS - 1 ? (int)bin : BINS - 1;
}

__device__ inline Key lowest_key(const Search &search, int bin) {
    return bin == 0 ? key_of(-CEILING) : search.origin + ((Key)(bin - 1) << search.shift);
}

__device__ inline Key highest_key(const Search &search, int bin) {
    Key offset = (Key)bin << search.shift;
    if (bin == BINS - 1 || offset > search.top - search.origin) return search.top;
    return search.origin + offset - 1;
}

// Count the keys up to `top` afresh, with bins from `low`. A low of 0 means from as far as needed.
__device__ inline void count_between(Search &search, Key low, Key top) {
    search.origin = low ? low : key_of(top > key_of(FAR_OUT) ? FAR_OUT : -CEILING);
    search.top = top;
    search.shift = 0;
    while (((top - search.origin) >> search.shift) > BINS - 3) search.shift++;
    search.phase = COUNTING;
}

__device__ inline void clear(Tally &tally) {
    for (int bin = threadIdx.x; bin < BINS; bin += THREADS) tally.values[bin] = tally.images[bin] = 0;
    if (threadIdx.x == 0) tally.n_values = tally.n_images = 0;
}

// `in_last_bin` is the thread's own count there: half of a row would otherwise queue for that bin.
__device__ inline void count_in(unsigned *counts, int bin, unsigned &in_last_bin) {
    if (bin == BINS - 1) in_last_bin++;
    else atomicAdd(&counts[bin], 1u);
}

__device__ inline void record(
    const Search &search, Tally &tally, Key key, bool is_image, unsigned &in_last_bin
) {
    if (key > search.top) return;
    if (search.phase == COUNTING) {
        count_in(is_image ? tally.images : tally.values, bin_of(search, key), in_last_bin);
    } else if (key >= search.origin) {
        unsigned place = atomicAdd(is_image ? &tally.n_images : &tally.n_values, 1u);
        tally.gathered[is_image ? CAPACITY - 1 - place : place] = key;
    }
}

__device__ inline void pass_over(const Job &job, const Search &search, Span span, Tally &tally) {
    // After the first pass, a window below zero is not touched by a size outside [inner, outer].
    bool is_below_zero = search.top < ZERO_KEY, has_images = job.rule != NORMAL_RULE;
    float inner = is_below_zero ? -rough(value_of(search.top)) : 0, outer = rough(infinity());
    if (is_below_zero && search.phase == GATHERING) outer = -(float)value_of(search.origin);
    float cosine = rough(job.cosine), sine = rough(job.sine);
    unsigned last_values = 0, last_images = 0;
    for (Index i = span.first + threadIdx.x; i < span.last; i += THREADS) {
        double z1 = job.z1[i], z2 = job.z2[i];
        float x = rough(z1), y = rough(z2), screened = cosine * x + sine * y;
        float error = SCREEN_ERROR * (fabsf(x) + fabsf(y)) + (float)(2 * MIRROR_TIE);
        float low = fabsf(screened) - error, high = fabsf(screened) + error;
        if (!search.is_first) {
            if (high < inner || low > outer) continue;
            if (is_below_zero && !has_images && screened > error) continue;
        } else if (int bin = first_bin_of(high); low > 0 && bin == first_bin_of(low)) {
            if (screened < 0) count_in(tally.values, bin, last_values);
            else if (has_images) count_in(tally.images, bin, last_images);
            last_values += screened > 0 && !is_guarded(job);
            last_images += screened > 0 && job.rule == MIRROR_RULE;
            continue;
        }
        double z = project(job.cosine, job.sine, z1, z2);
        Key key = key_of(z);
        if (key > key_of(CEILING)) continue;
        record(search, tally, key, false, last_values);
        if (key < key_of(-TIE) || !has_images) continue;
        if (job.rule != MIRROR_RULE) {
            record(search, tally, key_of(-fmax(z, 0.0) - MIRROR_TIE) + 1, true, last_images);
            continue;
        }
        // Method II's null holds each value from 0 up at -z, and each positive one just above z.
        Key beyond = key_of(z + TIE);
        record(search, tally, -beyond, true, last_images);
        if (key > key_of(TIE)) record(search, tally, beyond + 1, true, last_images);
    }
    if (last_values) atomicAdd(&tally.values[BINS - 1], last_values);
    if (last_images) atomicAdd(&tally.images[BINS - 1], last_images);
}

// What one thread does once the histogram is cumulative and its bins are judged.
__device__ inline void plan(Search &search, const Tally &tally, int sure, int first, int last) {
    if (sure >= 0) {
        search.best = tally.values[sure];
        search.best_cut = value_of(highest_key(search, sure));
    }
    if (last <= sure) {
        search.phase = DONE;
        return;
    }
    first = max(first, sure + 1);
    if (first > 0) search.settled = max(search.settled, (Index)tally.values[first - 1]);
    first = max(first, last - MOST_IN_DOUBT + 1);
    search.values_below = first ? tally.values[first - 1] : 0;
    search.images_below = first ? tally.images[first - 1] : 0;
    Index in_doubt = tally.values[last] - search.values_below;
    in_doubt += tally.images[last] - search.images_below;
    Key low = lowest_key(search, first), top = highest_key(search, last);
    if (in_doubt <= CAPACITY) {
        search.origin = low, search.top = top, search.phase = GATHERING;
    } else {
        count_between(search, last == 0 ? 0 : first == 0 ? search.origin : low, top);
    }
}

__device__ inline void judge_bins(const Job &job, Search &search, Tally &tally) {
    __shared__ unsigned value_sums[THREADS], image_sums[THREADS];
    __shared__ int highest_sure, lowest_possible, highest_possible;
    int own = threadIdx.x * BINS_PER_THREAD;
    unsigned k = 0, j = 0;
    for (int bin = own; bin < own + BINS_PER_THREAD; bin++) k += tally.values[bin], j += tally.images[bin];
    value_sums[threadIdx.x] = k, image_sums[threadIdx.x] = j;
    if (threadIdx.x == 0) highest_sure = highest_possible = -1, lowest_possible = BINS;
    __syncthreads();
    k = j = 0;
    for (unsigned thread = 0; thread < threadIdx.x; thread++) k += value_sums[thread], j += image_sums[thread];
    for (int bin = own; bin < own + BINS_PER_THREAD; bin++) {
        unsigned in_bin = tally.values[bin], j_below = j;
        tally.values[bin] = k += in_bin;
        tally.images[bin] = j += tally.images[bin];
        if (in_bin == 0 || k <= search.settled) continue;
        Key low = lowest_key(search, bin), high = highest_key(search, bin);
        if (!passes(job, low, k, low == high ? j : j_below)) continue;
        atomicMin(&lowest_possible, bin);
        atomicMax(&highest_possible, bin);
        if (passes(job, high, k, j)) atomicMax(&highest_sure, bin);
    }
    __syncthreads();
    if (threadIdx.x == 0) plan(search, tally, highest_sure, lowest_possible, highest_possible);
}

__device__ inline void settle_gathered(const Job &job, Search &search, const Tally &tally) {
    __shared__ Key best; // a count within the window, above the place of a value that has it
    if (threadIdx.x == 0) best = 0;
    __syncthreads();
    for (unsigned i = threadIdx.x; i < tally.n_values; i += THREADS) {
        Key key = tally.gathered[i], k = 0, j = 0;
        for (unsigned other = 0; other < tally.n_values; other++) k += tally.gathered[other] <= key;
        for (unsigned other = 0; other < tally.n_images; other++) j += tally.gathered[CAPACITY - 1 - other] <= key;
        if (passes(job, key, search.values_below + k, search.images_below + j))
            atomicMax(&best, k * CAPACITY + i);
    }
    __syncthreads();
    if (threadIdx.x != 0) return;
    if (best) {
        search.best = search.values_below + best / CAPACITY;
        search.best_cut = value_of(tally.gathered[best % CAPACITY]);
    }
    if (best || search.values_below <= search.settled) search.phase = DONE;
    else count_between(search, 0, search.origin - 1);
}

// Every thread of the block calls this after a pass. It leaves the tally clear for the next one.
__device__ inline void advance(const Job &job, Search &search, Tally &tally, int phase) {
    if (phase == COUNTING) judge_bins(job, search, tally);
    else settle_gathered(job, search, tally);
    if (threadIdx.x == 0) search.is_first = false;
    __syncthreads();
    clear(tally);
}

// The pairs are (rows, size), and `level`, `m` and `listed` are (rows). A row has a job for each of
// its columns. `null` holds each job's sigma; for method II, each job's K and then each job's D.
// Under a floor a row has one direction and one sigma, and its columns are rule.py's Candidates.
#define JOB_PARAMETERS                                                                          \
    const double *z1, const double *z2, Index size, const double *cosine, const double *sine,  \
        const double *null, const double *level, const double *m, const double *listed,        \
        Index columns, Index jobs, Index rule
#define JOB(number) job_of(number, z1, z2, size, cosine, sine, null, level, m, listed, columns, jobs, rule)
enum { MIRROR_COLUMN, ONE_IMAGE_FEWER_COLUMN, FLOOR_ALONE_COLUMN, BH_COLUMN, REDUCED_BH_COLUMN };

__device__ inline Job job_of(Index number, JOB_PARAMETERS) {
    Index row = number / columns, column = number % columns, at = rule == FLOORED_RULE ? row : number;
    Job job = {z1 + row * size, z2 + row * size, cosine[at], sine[at], level[row] * SLACK, 1, listed[row]};
    job.rule = rule;
    if (rule == NORMAL_RULE || rule == FLOORED_RULE) job.sigma = null[at];
    if (rule == MIRROR_RULE) job.rate = null[at] > 0 ? job.rate * null[jobs + at] / m[row] : 0;
    if (rule == FLOORED_RULE && column >= BH_COLUMN) {
        job.rule = NORMAL_RULE, job.cosine = 0, job.sine = job.sigma = 1;
        if (column == REDUCED_BH_COLUMN) job.rate *= NEAR_MISS_SHARE;
    }
    if (job.rule == NORMAL_RULE) job.rate /= fmax(m[row], 1.0);
    job.added = column == MIRROR_COLUMN ? AS_RULED : column == FLOOR_ALONE_COLUMN ? FLOOR_ALONE : ONE_IMAGE_FEWER;
    return job;
}

// `out` is (2, jobs): the counts, and their cuts.
__device__ inline void report(const Search &search, Index number, Index jobs, double *out) {
    if (threadIdx.x != 0) return;
    out[number] = search.phase == DONE ? search.best : UNFINISHED;
    out[jobs + number] = search.best_cut;
}

// A block for each job, which does every round in shared memory.
extern "C" __global__ void step_whole_rows(Index first_block, JOB_PARAMETERS, double *out) {
    __shared__ Search search;
    __shared__ Tally tally;
    Job job = JOB(BLOCK);
    if (threadIdx.x == 0) search = first_search(job);
    clear(tally);
    __syncthreads();
    for (int round = 0; round < ROUNDS && search.phase != DONE; round++) {
        Search before = search;
        pass_over(job, before, {0, size}, tally);
        __syncthreads();
        advance(job, search, tally, before.phase);
        __syncthreads();
    }
    report(search, BLOCK, jobs, out);
}

__device__ inline Scratch &scratch_of(char *scratch, Index job) {
    return *(Scratch *)(scratch + job * SCRATCH_BYTES);
}

// For long rows a round is two launches. First, a block for each piece of each job...
extern "C" __global__ void step_pass(Index first_block, JOB_PARAMETERS, Index pieces, Index round, char *scratch) {
    __shared__ Tally own;
    Index number = BLOCK / pieces;
    Job job = JOB(number);
    Scratch &shared = scratch_of(scratch, number);
    Search search = round ? shared.search : first_search(job);
    Span span = piece_of(size, BLOCK % pieces, pieces);
    if (search.phase == GATHERING) pass_over(job, search, span, shared.tally);
    if (search.phase != COUNTING) return;
    clear(own);
    __syncthreads();
    pass_over(job, search, span, own);
    __syncthreads();
    for (int bin = threadIdx.x; bin < BINS; bin += THREADS) {
        if (own.values[bin]) atomicAdd(&shared.tally.values[bin], own.values[bin]);
        if (own.images[bin]) atomicAdd(&shared.tally.images[bin], own.images[bin]);
    }
}

// ...and then a block for each job.
extern "C" __global__ void step_advance(JOB_PARAMETERS, Index round, char *scratch, double *out) {
    Job job = JOB((Index)blockIdx.x);
    Scratch &shared = scratch_of(scratch, blockIdx.x);
    if (round == 0 && threadIdx.x == 0) shared.search = first_search(job);
    __syncthreads();
    int phase = shared.search.phase;
    if (phase != DONE) advance(job, shared.search, shared.tally, phase);
    report(shared.search, blockIdx.x, jobs, out);
}
