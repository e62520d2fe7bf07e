// Counts and sums over half-planes: what the null estimates and pi0 are made of.
// The pairs are (rows, size), and the weights (rows, directions). Each `out` starts as zeros.

// Add each thread's sums to `out`, whose entries lie `stride` apart.
template <int N> __device__ inline void add_up(const double (&sums)[N], int n, double *out, Index stride) {
    __shared__ double totals[N];
    if (threadIdx.x < N) totals[threadIdx.x] = 0;
    __syncthreads();
#pragma unroll
    for (int i = 0; i < N; i++)
        if (sums[i] != 0) atomicAdd(&totals[i], sums[i]);
    __syncthreads();
    if ((int)threadIdx.x < n) atomicAdd(&out[threadIdx.x * stride], totals[threadIdx.x]);
}

// The two parts of the array engine's steady_sum, which make a sum independent of its order.
__device__ inline void add_steadily(double term, double &coarse, double &fine) {
    double rounded = floor(term * SPLIT) * (1 / SPLIT);
    coarse += rounded;
    fine += term - rounded;
}

// `out` is (sums, jobs), in the order of cloud.py's HalfPlaneSums.
extern "C" __global__ void half_plane_sums(
    const double *z1, const double *z2, Index size, const double *cosine, const double *sine,
    Index directions, double c, Index pieces, double *out
) {
    enum { POSITIVE, TOTAL, N, SUM, SUM_REST, OUTER, OUTER_REST, INNER, INNER_REST, SUMS };
    Index job = blockIdx.x / pieces, row = job / directions * size;
    Span span = piece_of(size, blockIdx.x % pieces, pieces);
    double sums[SUMS] = {};
    for (Index i = span.first + threadIdx.x; i < span.last; i += THREADS) {
        double z = project(cosine[job], sine[job], z1[row + i], z2[row + i]);
        if (z > CEILING) continue;
        sums[POSITIVE] += z > TIE;
        sums[TOTAL] += (z > TIE) + (z >= -TIE);
        if (c > 0 ? z >= c : z > TIE) {
            sums[N] += 2;
            add_steadily(z * z, sums[OUTER], sums[OUTER_REST]);
        } else if (fabs(z) < c) {
            sums[N] += 1;
            add_steadily(z, sums[SUM], sums[SUM_REST]);
            add_steadily(z * z, sums[INNER], sums[INNER_REST]);
        }
    }
    add_up(sums, SUMS, out + job, gridDim.x / pieces);
}

// #{z <= cut} and #{z >= -cut} in each row's one direction. `out` is (rows, n_cuts, 2).
extern "C" __global__ void tails(
    const double *z1, const double *z2, Index size, const double *cosine, const double *sine,
    const double *cuts, Index n_cuts, Index pieces, double *out
) {
    Index groups = (n_cuts + CUTS_AT_ONCE - 1) / CUTS_AT_ONCE;
    Index row = blockIdx.x / pieces / groups, first = blockIdx.x / pieces % groups * CUTS_AT_ONCE;
    int n = (int)min((Index)CUTS_AT_ONCE, n_cuts - first);
    Span span = piece_of(size, blockIdx.x % pieces, pieces);
    double own[CUTS_AT_ONCE], counts[2 * CUTS_AT_ONCE] = {};
#pragma unroll
    for (int j = 0; j < CUTS_AT_ONCE; j++) own[j] = j < n ? cuts[row * n_cuts + first + j] : 0;
    for (Index i = span.first + threadIdx.x; i < span.last; i += THREADS) {
        double z = project(cosine[row], sine[row], z1[row * size + i], z2[row * size + i]);
        if (z > CEILING) continue;
#pragma unroll
        for (int j = 0; j < CUTS_AT_ONCE; j++) counts[2 * j] += z <= own[j], counts[2 * j + 1] += z >= -own[j];
    }
    add_up(counts, 2 * n, out + 2 * (row * n_cuts + first), 1);
}

// Mark z <= cut. `largest` is (rows, pieces): the largest such z, or minus infinity.
extern "C" __global__ void reject(
    const double *z1, const double *z2, Index size, const double *cosine, const double *sine,
    const double *cut, Index pieces, bool *rejected, double *largest
) {
    __shared__ double each[THREADS];
    Index row = blockIdx.x / pieces;
    Span span = piece_of(size, blockIdx.x % pieces, pieces);
    double most = -__longlong_as_double(0x7ffll << 52);
    for (Index i = row * size + span.first + threadIdx.x; i < row * size + span.last; i += THREADS) {
        double z = project(cosine[row], sine[row], z1[i], z2[i]);
        rejected[i] = z <= cut[row];
        if (z <= cut[row]) most = fmax(most, z);
    }
    each[threadIdx.x] = most;
    __syncthreads();
    if (threadIdx.x != 0) return;
    for (int thread = 1; thread < THREADS; thread++) most = fmax(most, each[thread]);
    largest[blockIdx.x] = most;
}
