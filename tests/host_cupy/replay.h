// Follows cuda.h, for a program that replays recorded launches under the sanitizers.
//
// Threads are real here, and every array is allocated at exactly its size. The kernels are compiled
// twice, so that two blocks can run at once, each with shared memory of its own.
#include <cstdio>
#include <cstdlib>
#include <map>
#include <pthread.h>
#include <string>
#include <thread>

static thread_local Dim blockIdx, threadIdx;
static thread_local pthread_barrier_t *own_barrier;
static Dim gridDim;
inline void __syncthreads() { pthread_barrier_wait(own_barrier); }

// By bisection. Its last bits do not matter to a sanitizer.
inline double normcdfinv(double p) {
    double z = 0;
    for (double step = 20; step > 1e-12; step /= 2) z += 0.5 * erfc(-z * M_SQRT1_2) < p ? step : -step;
    return z;
}

typedef std::map<std::string, std::function<void(void **)>> Kernels;

inline long long read_number(FILE *file) {
    long long number = -1;
    return fread(&number, 8, 1, file) == 1 ? number : -1;
}

inline char *read_bytes(FILE *file, long long size) {
    char *bytes = (char *)malloc(size);
    if (fread(bytes, 1, size, file) != (size_t)size) abort();
    return bytes;
}

// A launch is its name's length and name, blocks, threads, and the number of arguments. An argument
// is an array's size and bytes, or 0 and the eight bytes of a number.
inline int replay(const char *path, Kernels (&copies)[2]) {
    FILE *file = fopen(path, "rb");
    int launches = 0;
    for (long long length; (length = read_number(file)) >= 0; launches++) {
        std::vector<char *> owned = {read_bytes(file, length)};
        std::string name(owned[0], length);
        unsigned blocks = read_number(file), threads = read_number(file);
        std::vector<long long> values(read_number(file));
        std::vector<void *> arguments;
        for (long long &value : values) {
            long long size = read_number(file);
            if (size) owned.push_back(read_bytes(file, size));
            value = size ? (long long)owned.back() : read_number(file);
            arguments.push_back(&value);
        }
        gridDim = {blocks, 1, 1};
        pthread_barrier_t barriers[2];
        std::vector<std::thread> pool;
        for (unsigned copy = 0; copy < std::min(2u, blocks); copy++) {
            pthread_barrier_init(&barriers[copy], nullptr, threads);
            for (unsigned thread = 0; thread < threads; thread++)
                pool.emplace_back([&, copy, thread] {
                    own_barrier = &barriers[copy], threadIdx.x = thread;
                    for (blockIdx.x = copy; blockIdx.x < blocks; blockIdx.x += 2) {
                        copies[copy].at(name)(arguments.data());
                        __syncthreads();
                    }
                });
        }
        for (std::thread &thread : pool) thread.join();
        for (char *bytes : owned) free(bytes);
    }
    fclose(file);
    printf("%d launches\n", launches);
    return 0;
}
