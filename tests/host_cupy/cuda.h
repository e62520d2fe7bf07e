// Enough of CUDA C++ for g++. What follows this must define threadIdx and the like, and barriers.
#include <algorithm>
#include <cassert>
#include <cfloat>
#include <climits>
#include <cmath>
#include <cstddef>
#include <cstring>
#include <functional>
#include <initializer_list>
#include <limits>
#include <math.h>
#include <random>
#include <stdexcept>
#include <type_traits>
#include <utility>
#include <vector>

#define __device__
#define __host__
#define __global__
#define __constant__
#define __shared__ static
#define __forceinline__ inline
#define __noinline__
#define __popc __builtin_popcount
#define __popcll __builtin_popcountll

struct Dim { unsigned x, y, z; };

// Relaxed, as CUDA's are, so that ThreadSanitizer takes no order from them.
template <class T, class F> T atomically(T *at, F change) {
    T old, changed;
    __atomic_load(at, &old, __ATOMIC_RELAXED);
    do changed = change(old);
    while (!__atomic_compare_exchange(at, &old, &changed, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
    return old;
}
template <class T> T atomicAdd(T *at, T x) { return atomically(at, [=](T old) { return old + x; }); }
template <class T> T atomicMax(T *at, T x) { return atomically(at, [=](T old) { return std::max(old, x); }); }
template <class T> T atomicMin(T *at, T x) { return atomically(at, [=](T old) { return std::min(old, x); }); }

using std::isfinite; using std::isinf; using std::isnan; using std::signbit;
template <class A, class B> auto min(A a, B b) {
    using C = std::common_type_t<A, B>;
    if constexpr (std::is_floating_point_v<C>) return (C)fmin(a, b); else return (C)(a < b ? a : b);
}
template <class A, class B> auto max(A a, B b) {
    using C = std::common_type_t<A, B>;
    if constexpr (std::is_floating_point_v<C>) return (C)fmax(a, b); else return (C)(a > b ? a : b);
}
inline double __longlong_as_double(unsigned long long x) { double d; memcpy(&d, &x, 8); return d; }
inline long long __double_as_longlong(double d) { long long x; memcpy(&x, &d, 8); return x; }
inline float __int_as_float(unsigned x) { float d; memcpy(&d, &x, 4); return d; }
inline int __float_as_int(float d) { int x; memcpy(&x, &d, 4); return x; }
inline double rsqrt(double x) { return 1 / sqrt(x); }
inline double normcdf(double x) { return 0.5 * (double)erfcl(-x * 0.70710678118654752440L); }
inline float normcdff(float x) { return normcdf(x); }

// Call a kernel with arguments as the driver passes them: an array of pointers to their values.
template <class... A, size_t... I> void unpack(void (*f)(A...), void **p, std::index_sequence<I...>) {
    f(*reinterpret_cast<std::remove_cv_t<A> *>(p[I])...);
}
template <class... A> void call(void (*f)(A...), void **p) { unpack(f, p, std::index_sequence_for<A...>{}); }
