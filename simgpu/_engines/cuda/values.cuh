// What the kernels for fits share. Most cards have few float64 units, so these spare them.

// A large grid is launched in waves, and its kernel is told where this one starts.
#define BLOCK (first_block + blockIdx.x)

__device__ inline double infinity() { return __longlong_as_double(0x7ffll << 52); }

// Doubles as integers in the same order, so that the edges of bins are exact at any width.
typedef unsigned long long Key;
#define ZERO_KEY (1ull << 63)

__device__ inline Key key_of(double x) {
    Key bits = __double_as_longlong(x);
    return bits < ZERO_KEY ? bits + ZERO_KEY : -bits;
}

__device__ inline double value_of(Key key) {
    return __longlong_as_double(key < ZERO_KEY ? -key : key - ZERO_KEY);
}

// A float with the first 20 bits of a double's fraction. Beyond a float's range it is 0 or infinite.
__device__ inline float rough(double x) {
    unsigned upper = __double_as_longlong(x) >> 32, sign = upper & 1u << 31;
    int rebiased = (int)(upper - sign) - ((1023 - 127) << 20);
    return __int_as_float(sign | min(max(rebiased, 0), 255 << 20) << 3);
}

// Replace each thread's sums by the block's. They are added in one fixed order.
template <int N> __device__ inline void share_totals(double (&sums)[N]) {
    __shared__ double parts[N][THREADS];
#pragma unroll
    for (int i = 0; i < N; i++) parts[i][threadIdx.x] = sums[i];
    for (int half = THREADS / 2; half > 0; half /= 2) {
        __syncthreads();
        for (int i = threadIdx.x; i < N * half; i += THREADS)
            parts[i / half][i % half] += parts[i / half][i % half + half];
    }
    __syncthreads();
#pragma unroll
    for (int i = 0; i < N; i++) sums[i] = parts[i][0];
    __syncthreads();
}

// Add each thread's counts to `out`, at the places that `place` gives. A negative one is left out.
template <int N, class F> __device__ inline void add_counts(const unsigned (&counts)[N], double *out, F place) {
    __shared__ unsigned totals[N];
    if (threadIdx.x < N) totals[threadIdx.x] = 0;
    __syncthreads();
#pragma unroll
    for (int i = 0; i < N; i++) atomicAdd(&totals[i], counts[i]);
    __syncthreads();
    if (threadIdx.x < N && place(threadIdx.x) >= 0) atomicAdd(&out[place(threadIdx.x)], (double)totals[threadIdx.x]);
}
