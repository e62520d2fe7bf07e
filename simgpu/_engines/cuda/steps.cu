// Each direction's exact count, with no sort and no array of projections.
//
// Every rule asks for the largest projected value t that passes a test of t, of k = #{z <= t}, and
// of j, the number of mirror images at or below t. Each test is easier to pass with a smaller t, a
// larger k or a smaller j. So a histogram of the values and images shows the bins that surely hold
// a passing value, and those that cannot. The few bins in doubt are gathered in a second pass and
// settled exactly. If they hold too much for that, they get a finer histogram first.
//
// A job is one row and direction. One that is not settled within ROUNDS passes is left UNFINISHED,
// and the caller sorts it.

// Doubles as integers in the same order, so that the edges of bins are exact at any width.
typedef unsigned long long Key;
#define ZERO_KEY (1ull << 63)

__device__ inline Key key_of(double x) {
    Key size = (Key)__double_as_longlong(fabs(x));
    return x < 0 ? ZERO_KEY - size : ZERO_KEY + size;
}

__device__ inline double value_of(Key key) {
    return key < ZERO_KEY ? -__longlong_as_double((long long)(ZERO_KEY - key))
                          : __longlong_as_double((long long)(key - ZERO_KEY));
}

#define BINS 1024
#define BINS_PER_THREAD (BINS / THREADS)
#define CAPACITY 1024    // of values and images that can be settled exactly
#define MOST_IN_DOUBT 64 // bins at a time, from the top, so that every round narrows the search
#define FAR_OUT -16.0    // the first histogram starts here,
#define FIRST_SHIFT 45   // with 128 bins to each power of two

enum Phase { COUNTING, GATHERING, DONE };

struct Job {
    const double *z1, *z2;
    double cosine, sine, rate, sigma, listed;
    int rule, direction;
};

struct Search {
    // Bin 0 holds the keys below `origin`, and the last bin reaches `top`. The others are 2^shift
    // wide. Nothing above `top` passes. While gathering, the window is [origin, top].
    Key origin, top;
    Index best;      // the largest count known to pass,
    double best_cut; // and a cut that gives it
    Index settled;   // of so many smallest values, none beyond `best` passes
    Index values_below, images_below; // the window
    int shift, phase, passes;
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

__device__ inline bool passes(const Job &job, double t, double k, double j) {
    double allowed = job.rate * k;
    if (job.rule == NORMAL_RULE) return allowed >= 1 || t <= job.sigma * normcdfinv(allowed);
    if (job.rule == MIRROR_RULE) return j <= allowed;
    if (job.rule == PLUS_ONE_RULE) return j + 1 <= allowed;
    // Under a floor, a row's three directions are the same one with three amounts added.
    const double amounts[] = ADDED;
    double added = job.direction == 0 ? amounts[0] : job.direction == 1 ? amounts[1] : amounts[2];
    if (fmax(j + added, 1.0) > allowed) return false;
    double possible_nulls = fmax(job.listed - k, job.listed / 2);
    return t <= job.sigma * normcdfinv(allowed / (possible_nulls + allowed));
}

__device__ inline Search first_search(const Job &job) {
    Search search = {};
    bool is_guarded = job.rule == PLUS_ONE_RULE || job.rule == FLOORED_RULE;
    search.origin = key_of(FAR_OUT);
    search.top = key_of(is_guarded ? -MIRROR_TIE : CEILING);
    search.shift = FIRST_SHIFT;
    search.best_cut = -__longlong_as_double(0x7ffll << 52);
    search.phase = job.rate > 0 && job.sigma > 0 ? COUNTING : DONE;
    return search;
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
__device__ inline void record(
    const Search &search, Tally &tally, Key key, bool is_image, unsigned &in_last_bin
) {
    if (key > search.top) return;
    if (search.phase == COUNTING) {
        int bin = bin_of(search, key);
        if (bin == BINS - 1) in_last_bin++;
        else atomicAdd(is_image ? &tally.images[bin] : &tally.values[bin], 1u);
    } else if (key >= search.origin) {
        unsigned place = atomicAdd(is_image ? &tally.n_images : &tally.n_values, 1u);
        tally.gathered[is_image ? CAPACITY - 1 - place : place] = key;
    }
}

__device__ inline void pass_over(const Job &job, const Search &search, Span span, Tally &tally) {
    unsigned last_values = 0, last_images = 0;
    for (Index i = span.first + threadIdx.x; i < span.last; i += THREADS) {
        double z = project(job.cosine, job.sine, job.z1[i], job.z2[i]);
        if (z > CEILING) continue;
        record(search, tally, key_of(z), false, last_values);
        if (z < -TIE || job.rule == NORMAL_RULE) continue;
        if (job.rule != MIRROR_RULE) {
            record(search, tally, key_of(-fmax(z, 0.0) - MIRROR_TIE) + 1, true, last_images);
            continue;
        }
        // Method II's null holds each value from 0 up at -z, and each positive one just above z.
        record(search, tally, key_of(-z - TIE), true, last_images);
        if (z > TIE) record(search, tally, key_of(z + TIE) + 1, true, last_images);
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
        if (!passes(job, value_of(low), k, low == high ? j : j_below)) continue;
        atomicMin(&lowest_possible, bin);
        atomicMax(&highest_possible, bin);
        if (passes(job, value_of(high), k, j)) atomicMax(&highest_sure, bin);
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
        if (passes(job, value_of(key), search.values_below + k, search.images_below + j))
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
    if (threadIdx.x == 0) search.passes++;
    __syncthreads();
    clear(tally);
}

// The pairs are (rows, size); `listed` is (rows); and the others are (rows, directions).
#define JOB_PARAMETERS                                                                            \
    const double *z1, const double *z2, Index size, const double *cosine, const double *sine,    \
        const double *rate, const double *sigma, const double *listed, Index directions, Index rule
#define JOB(i)                                                                                    \
    {z1 + (i) / directions * size, z2 + (i) / directions * size, cosine[i], sine[i], rate[i],    \
     sigma[i], listed[(i) / directions], (int)rule, (int)((i) % directions)}

// `out` is (3, jobs): the count, its cut, and the passes that it took.
__device__ inline void report(const Search &search, double *out) {
    if (threadIdx.x != 0) return;
    out[blockIdx.x] = search.phase == DONE ? search.best : UNFINISHED;
    out[(Index)gridDim.x + blockIdx.x] = search.best_cut;
    out[2 * (Index)gridDim.x + blockIdx.x] = search.passes;
}

// A block for each job, which does every round in shared memory.
extern "C" __global__ void step_whole_rows(JOB_PARAMETERS, double *out) {
    __shared__ Search search;
    __shared__ Tally tally;
    Job job = JOB((Index)blockIdx.x);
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
    report(search, out);
}

__device__ inline Scratch &scratch_of(char *scratch, Index job) {
    return *(Scratch *)(scratch + job * SCRATCH_BYTES);
}

// For long rows a round is two launches. First, a block for each piece of each job...
extern "C" __global__ void step_pass(JOB_PARAMETERS, Index pieces, Index round, char *scratch) {
    __shared__ Tally own;
    Index number = blockIdx.x / pieces;
    Job job = JOB(number);
    Scratch &shared = scratch_of(scratch, number);
    Search search = round ? shared.search : first_search(job);
    Span span = piece_of(size, blockIdx.x % pieces, pieces);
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
    report(shared.search, out);
}
