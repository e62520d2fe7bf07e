// A study's deviates, a launch for each draw. The streams are those of _backend/random.py.

typedef unsigned long long Word;

__device__ inline Word mix(Word x) {
    x = (x ^ (x >> 30)) * MIX_FIRST;
    x = (x ^ (x >> 27)) * MIX_SECOND;
    return x ^ (x >> 31);
}

struct Stream {
    Word first_key, second_key;

    __device__ double uniform(Word counter) const {
        Word bits = mix(mix(counter * MIX_STEP + first_key) ^ second_key);
        return ((double)(bits >> 12) + 0.5) * 0x1p-52;
    }
};

// Marsaglia and Tsang's sampler. Of the rounds that accept, the last one counts.
__device__ inline double gamma_deviate(const Stream &stream, Word counter, Word n, double shape) {
    double d = shape + (shape < 1) - 1.0 / 3, gamma = d;
    for (int round = GAMMA_ROUNDS - 1; round >= 0; round--) {
        double x = normcdfinv(stream.uniform(counter + 2 * round * n));
        double v = pow(fmax(1 + x / sqrt(9 * d), 1e-100), 3.0);
        double u = stream.uniform(counter + (2 * round + 1) * n);
        if (log(u) < x * x / 2 + d * (1 - v + log(v))) {
            gamma = d * v;
            break;
        }
    }
    return shape < 1 ? gamma * pow(stream.uniform(counter + 2 * GAMMA_ROUNDS * n), 1 / shape) : gamma;
}

// `out` is (rows, n), and `used` is how many uniforms each row's stream has given so far.
extern "C" __global__ void draw(
    const Word *first_keys, const Word *second_keys, Index rows, Index n, Index used, Index kind,
    double df, double *out
) {
    for (Index i = first_value(); i < rows * n; i += value_stride()) {
        Stream stream = {first_keys[i / n], second_keys[i / n]};
        Word counter = used + i % n;
        if (kind == UNIFORM) out[i] = stream.uniform(counter);
        else if (kind == NORMAL) out[i] = normcdfinv(stream.uniform(counter));
        else out[i] = 2 * gamma_deviate(stream, counter, n, df / 2);
    }
}

// The normal scale of p-values. NaN stays NaN.
extern "C" __global__ void p_to_z(const double *p, Index n, double *out) {
    for (Index i = first_value(); i < n; i += value_stride())
        out[i] = isnan(p[i]) ? p[i] : normcdfinv(clamp(p[i], P_MIN, P_MAX));
}
