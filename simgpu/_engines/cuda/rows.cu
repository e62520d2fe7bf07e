// Operations along rows that take the array API many launches, or a sort.

// `out` is (rows, size) and starts as zeros. The weights are whole numbers, so their order is moot.
extern "C" __global__ void tally(
    const double *cells, const double *weights, Index is_weighted, Index rows, Index n, Index size,
    double *out
) {
    for (Index i = first_value(); i < rows * n; i += value_stride()) {
        double weight = is_weighted ? weights[i] : 1.0;
        if (cells[i] < size && weight != 0) atomicAdd(&out[i / n * size + (Index)cells[i]], weight);
    }
}

// The true values in each row. `out` starts as zeros.
extern "C" __global__ void count_rows(const bool *mask, Index size, Index pieces, double *out) {
    Index row = blockIdx.x / pieces;
    Span span = piece_of(size, blockIdx.x % pieces, pieces);
    unsigned count[1] = {};
    for (Index i = span.first + threadIdx.x; i < span.last; i += THREADS) count[0] += mask[row * size + i];
    add_counts(count, out, [=](Index) { return row; });
}

// How many of each sorted row of `length` lie below each of its n values, or at or below.
extern "C" __global__ void search_rows(
    const double *ordered, Index length, const double *values, Index rows, Index n, Index or_equal,
    double *out
) {
    for (Index i = first_value(); i < rows * n; i += value_stride()) {
        const double *row = ordered + i / n * length;
        Index low = 0, high = length;
        while (low < high) {
            Index middle = (low + high) / 2;
            if (or_equal ? row[middle] > values[i] : row[middle] >= values[i]) high = middle;
            else low = middle + 1;
        }
        out[i] = low;
    }
}

__device__ inline double combine(double a, double b, bool is_sum) { return is_sum ? a + b : fmin(a, b); }

// The sum or minimum of each value and those after it, within tiles of SCAN_TILE; a block for each.
// `totals` is (rows, tiles). With `is_carried` it is read, as the same scan of the tiles' totals, and
// the result holds for the whole row. Without, it is written.
extern "C" __global__ void suffix_scan(
    const double *x, Index n, Index tiles, Index is_sum, Index is_carried, double *totals, double *out
) {
    __shared__ double each[THREADS];
    const int run = SCAN_TILE / THREADS;
    Index row = blockIdx.x / tiles * n, tile = blockIdx.x % tiles;
    Index first = tile * SCAN_TILE + threadIdx.x * run, last = min(first + run, n);
    double nothing = is_sum ? 0.0 : infinity(), value = nothing;
    for (Index i = first; i < last; i++) value = combine(value, x[row + i], is_sum);
    each[threadIdx.x] = value;
    __syncthreads();
    value = is_carried && tile + 1 < tiles ? totals[blockIdx.x + 1] : nothing;
    for (int thread = threadIdx.x + 1; thread < THREADS; thread++) value = combine(value, each[thread], is_sum);
    for (Index i = last - 1; i >= first; i--) out[row + i] = value = combine(value, x[row + i], is_sum);
    if (!is_carried && threadIdx.x == 0) totals[blockIdx.x] = value;
}

// Each row's values at its n positions, which are held within its `length`.
extern "C" __global__ void pick_rows(
    const double *x, Index length, const double *positions, Index rows, Index n, double *out
) {
    for (Index i = first_value(); i < rows * n; i += value_stride())
        out[i] = x[i / n * length + (Index)clamp(positions[i], 0, length - 1.0)];
}
