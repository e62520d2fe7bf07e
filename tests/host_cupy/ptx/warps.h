// What a translated kernel needs: PTX's types and arithmetic, and warps that run in lockstep.
// It includes no C++ header, since hundreds of kernels are built with it.

typedef unsigned long long u64, b64;
typedef unsigned u32, b32;
typedef unsigned short u16, b16;
typedef unsigned char u8, b8;
typedef long long s64;
typedef int s32;
typedef short s16;
typedef signed char s8;
typedef double f64;
typedef float f32;
typedef bool pred;

extern "C" {
double fmin(double, double), fmax(double, double), copysign(double, double), sqrt(double);
double floor(double), ceil(double), trunc(double), rint(double);
float exp2f(float), log2f(float);
void *malloc(unsigned long), free(void *), *memset(void *, int, unsigned long), abort();
int dprintf(int, const char *, ...);
}

#define INLINE static inline __attribute__((always_inline))

static void fail(const char *what) { dprintf(2, "PTX harness: %s\n", what), abort(); }

// A register is 64 bits. A signed value fills them with its sign.
template <class T> INLINE T from_bits(u64 bits) { return (T)bits; }
template <> inline f64 from_bits<f64>(u64 bits) { return __builtin_bit_cast(f64, bits); }
template <> inline f32 from_bits<f32>(u64 bits) { return __builtin_bit_cast(f32, (u32)bits); }
template <class T> INLINE u64 to_bits(T x) { return (u64)x; }
template <> inline u64 to_bits<f64>(f64 x) { return __builtin_bit_cast(u64, x); }
template <> inline u64 to_bits<f32>(f32 x) { return __builtin_bit_cast(u32, x); }

template <class T> constexpr bool is_signed = (T)-1 < 0;
template <class T> constexpr bool is_float = (T)0.5 == 0.5;

template <class T> INLINE auto wide(T x) {
    if constexpr (is_signed<T>) return (__int128)x;
    else return (unsigned __int128)x;
}
template <class T> INLINE bool unordered(T a, T b) { return a != a || b != b; }
template <class T> INLINE T least(T a, T b) { return b < a || a != a ? b : a; }
template <class T> INLINE T greatest(T a, T b) { return b > a || a != a ? b : a; }
template <class T> INLINE T magnitude(T a) { return is_float<T> ? (T)__builtin_fabs(a) : a < 0 ? -a : a; }
template <class T> INLINE T quotient(T a, T b) { return is_float<T> || b ? a / b : (T)-1; }
template <class T> INLINE T complement(T a) { return ~a; }
INLINE bool complement(bool a) { return !a; }
INLINE f64 fused(f64 a, f64 b, f64 c) { return __builtin_fma(a, b, c); }
INLINE f32 fused(f32 a, f32 b, f32 c) { return __builtin_fmaf(a, b, c); }
INLINE f32 flushed(f32 x) { return magnitude(x) < 0x1p-126f ? copysign(0, x) : x; }

// Directed rounding to the type of the second argument, from a result with 64 bits of precision.
template <class T> INLINE T rounded_in(long double x, T) {
    T nearest = x;
    return __builtin_fabsl(nearest) > __builtin_fabsl(x) ? from_bits<T>(to_bits<T>(nearest) - 1) : nearest;
}
template <class T> INLINE T rounded_down(long double x, T like) {
    T inward = rounded_in(x, like);
    return inward > x ? from_bits<T>(to_bits<T>(inward) + 1) : inward;
}

// The hardware's approximate float64 reciprocals use and give only the upper 32 bits.
INLINE f64 rough(f64 x) { return from_bits<f64>(to_bits<f64>(x) >> 32 << 32); }
INLINE f32 rough(f32 x) { return x; }

template <class T> INLINE T saturated(f64 x) {
    T low = is_signed<T> ? (T)(1ull << (8 * sizeof(T) - 1)) : 0, high = ~low;
    if (x != x) return sizeof(T) == 8 ? (T)(1ull << 63) : 0;
    return x <= (f64)low ? low : x >= (f64)high ? high : (T)x;
}

INLINE u64 low_bits(u32 n) { return n < 64 ? (1ull << n) - 1 : ~0ull; }
template <class T> INLINE T bit_field(T x, u32 start, u32 n) {
    u64 field = (u64)(x >> start) & low_bits(n);
    return is_signed<T> && n && field >> (n - 1) ? field | ~low_bits(n) : field;
}
INLINE u32 permute(u32 a, u32 b, u32 selectors) {
    u32 out = 0;
    for (int i = 0; i < 4; i++) {
        u32 selector = selectors >> 4 * i, byte = ((u64)b << 32 | a) >> 8 * (selector & 7) & 255;
        out |= (selector & 8 ? (byte >> 7) * 255 : byte) << 8 * i;
    }
    return out;
}

// The launch, and the thread whose turn it is.
static u32 blocks, threads, block, thread, shared_bytes;
static void **arguments;
static char *local;
alignas(16) static char shared[48 * 1024];
INLINE int lane() { return thread % 32; }

INLINE u64 in_shared(u32 address) {
    if (address >= shared_bytes) fail("an address beyond the kernel's shared memory");
    return (u64)(shared + address);
}
template <class T> INLINE T *aligned(u64 address, int count) {
    if (address % (count * sizeof(T))) fail("a misaligned address");
    return (T *)address;
}

// What each lane brings to a shuffle or vote, and the same once the warp has met.
static u32 offered[32], received[32], voters;
enum Shuffle { UP, DOWN, BFLY, IDX };

INLINE int shuffle_source(Shuffle mode, u32 given, u32 limits) {
    int b = given & 31, segment = limits >> 8 & 31, first = lane() & segment;
    int limit = first | limits & 31 & ~segment;
    int from = mode == UP ? lane() - b : mode == DOWN ? lane() + b : mode == BFLY ? lane() ^ b : first | b & ~segment;
    return (mode == UP ? from >= limit : from <= limit) ? from : -1;
}
INLINE u32 votes() {
    u32 mask = 0;
    for (int i = 0; i < 32; i++) mask |= (received[i] & 1) << i;
    return mask & voters;
}

// A thread's place is the number of its next run, plus one of these while it cannot go on.
enum { AT_WARP = 1 << 27, AT_BARRIER = 1 << 28, FINISHED = 1 << 29 };

struct Run {
    int (*code)(u64 *registers);
    int cost[3];
};

struct Kernel {
    Run *runs;
    u64 n_registers, local_bytes;
    u64 *registers;
    char *locals;
    int place[1024];
};

// Instructions are counted for the first thread of those that run together.
static s64 *counts;
static bool is_counted;

INLINE int run_one(Run &run, u64 *registers) {
    for (int i = 0; is_counted && i < 3; i++) counts[i] += run.cost[i];
    return run.code(registers);
}

// A thread runs a function that was not inlined by itself, so it must not wait for others there.
#define FUNCTION(name, home, local_bytes)                                              \
    static void name(void **given) {                                                   \
        u64 registers[home::REGISTERS + 1];                                            \
        alignas(16) char frame[local_bytes + 1];                                       \
        char *callers_local = local;                                                   \
        void **callers_arguments = arguments;                                          \
        local = frame, arguments = given;                                              \
        int place = 0;                                                                 \
        while (place < AT_WARP) place = run_one(home::runs[place], registers);         \
        if (place != FINISHED) fail("a barrier in a function that was not inlined");   \
        local = callers_local, arguments = callers_arguments;                          \
    }

// Run a warp until each of its threads is at a barrier or finished. The threads at the earliest
// place go first, and together, which is how branches come to meet again.
static void run_warp(Kernel &kernel, u32 first, u32 last) {
    for (int *place = kernel.place;;) {
        int earliest = FINISHED;
        for (u32 t = first; t < last; t++) earliest = least(earliest, place[t]);
        if (earliest >= AT_BARRIER) return;
        if (earliest >= AT_WARP) {
            voters = 0;
            for (u32 t = first; t < last; t++)
                if (place[t] == earliest) place[t] -= AT_WARP, received[t % 32] = offered[t % 32], voters |= 1u << t % 32;
            earliest -= AT_WARP;
        }
        Run &run = kernel.runs[earliest];
        is_counted = true;
        for (u32 t = first; t < last; t++) {
            if (place[t] != earliest) continue;
            thread = t, local = kernel.locals + t * kernel.local_bytes;
            place[t] = run_one(run, kernel.registers + t * kernel.n_registers);
            is_counted = false;
        }
    }
}

// Shared memory starts as rubbish, and another warp goes first after each barrier.
static void run_block(Kernel &kernel) {
    u32 warps = (threads + 31) / 32;
    memset(shared, 0xA5, shared_bytes);
    memset(kernel.place, 0, threads * sizeof(int));
    for (u32 turn = block, is_live = true; is_live; turn++) {
        for (u32 i = 0; i < warps; i++) {
            u32 first = (i + turn) % warps * 32;
            run_warp(kernel, first, least(first + 32, threads));
        }
        is_live = false;
        for (u32 t = 0; t < threads; t++)
            if (kernel.place[t] < FINISHED) kernel.place[t] -= AT_BARRIER, is_live = true;
    }
}

#define KERNEL(local_bytes, n_shared)                                                  \
    extern "C" void run(u32 n_blocks, u32 n_threads, void **given, s64 *out) {         \
        blocks = n_blocks, threads = n_threads, shared_bytes = n_shared;               \
        arguments = given, counts = out;                                               \
        Kernel kernel = {runs, REGISTERS, local_bytes};                                \
        kernel.registers = (u64 *)malloc(threads * 8 * REGISTERS);                     \
        kernel.locals = (char *)malloc(threads * local_bytes);                         \
        for (block = 0; block < blocks; block++) run_block(kernel);                    \
        free(kernel.registers), free(kernel.locals);                                   \
    }
