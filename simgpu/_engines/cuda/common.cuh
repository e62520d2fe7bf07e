// What every kernel shares. launch.py defines the constants in capitals, THREADS among them.

typedef long long Index;

// Compiled with --fmad=false, so this rounds just as the array engine's projection does.
__device__ inline double project(double cosine, double sine, double z1, double z2) {
    return cosine * z1 + sine * z2;
}

// A row is cut into pieces when there are too few rows to fill the device. This is one piece.
struct Span {
    Index first, last;
};

__device__ inline Span piece_of(Index size, Index piece, Index pieces) {
    return {size * piece / pieces, size * (piece + 1) / pieces};
}

__device__ inline double clamp(double x, double low, double high) {
    return fmin(fmax(x, low), high);
}

// For kernels in which each thread strides over the values by itself.
__device__ inline Index first_value() { return (Index)blockIdx.x * THREADS + threadIdx.x; }
__device__ inline Index value_stride() { return (Index)gridDim.x * THREADS; }
