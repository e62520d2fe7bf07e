// Follows cuda.h, for kernels that CuPy launches. Each thread of a block is a fibre.
#include <memory>
#include <ucontext.h>

static Dim blockIdx{0, 0, 0}, threadIdx{0, 0, 0}, blockDim{1, 1, 1}, gridDim{1, 1, 1};
static ucontext_t scheduler, *running = nullptr;
inline void __syncthreads() { if (running) swapcontext(running, &scheduler); }

static std::function<void()> body;
static bool returned;
static void fibre() { body(); returned = true; }

// Threads run in a new order between any two barriers, so a missing barrier changes the answer.
// Returns 1 if some threads of a block return while others wait at a barrier.
inline int run_grid(unsigned blocks, unsigned threads, std::function<void()> kernel) {
    const size_t stack = 1 << 16;
    std::unique_ptr<char[]> stacks(new char[stack * threads]);
    std::vector<ucontext_t> fibres(threads);
    std::vector<unsigned> order(threads);
    std::mt19937 shuffler(0);
    body = kernel, gridDim = {blocks, 1, 1}, blockDim = {threads, 1, 1};
    for (unsigned block = 0; block < blocks; block++) {
        blockIdx.x = block;
        for (unsigned t = 0; t < threads; t++) {
            getcontext(&fibres[t]);
            fibres[t].uc_stack = {&stacks[stack * t], 0, stack};
            fibres[t].uc_link = &scheduler;
            makecontext(&fibres[t], fibre, 0);
            order[t] = t;
        }
        for (unsigned finished = 0; finished < threads;) {
            std::shuffle(order.begin(), order.end(), shuffler);
            for (unsigned t : order) {
                threadIdx.x = t, returned = false, running = &fibres[t];
                swapcontext(&scheduler, running);
                finished += returned;
            }
            running = nullptr;
            if (finished && finished < threads) return 1;
        }
    }
    return 0;
}

// CUDA's inverse normal CDF is an intrinsic. The loader points this one at SciPy's.
extern "C" double (*scipy_ndtri)(double, int);
inline double normcdfinv(double p) { return scipy_ndtri(p, 0); }
inline float normcdfinvf(float p) { return scipy_ndtri(p, 0); }

template <class T> struct complex { T r, i; T real() const { return r; } T imag() const { return i; } };
#include <cupy/carray.cuh>
#include <cupy/math_constants.h>
