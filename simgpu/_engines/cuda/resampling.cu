// A group's resampling loop. The sums are made here in float32, so no TF32 setting can reach them,
// and no index is ever written to memory.

#define COLUMNS (TILE_VOXELS * WIDTHS)

__device__ inline float index_of(float estimate, float square) {
    return estimate / sqrtf(fmaxf(square, estimate * estimate + (float)TINY));
}

// A block takes THREADS * EACH resamples and a piece of the voxels, a tile at a time. `flipped` has a
// bit for each row, as (words, resamples). `counts` starts as zeros, and `maxima`, which is
// (pieces, resamples), as -1.
extern "C" __global__ void count_resamples(
    const float *own, const short *pooled, const float *totals, Index voxels, Index rows,
    Index widths, const unsigned *flipped, Index resamples, const float *directions,
    const float *factors, Index n_directions, const float *binning, Index pieces, int *counts,
    float *maxima
) {
    __shared__ float terms[THREADS][COLUMNS + 4], tile_totals[COLUMNS];
    Span span = piece_of(voxels, blockIdx.x % pieces, pieces);
    Index first_resample = blockIdx.x / pieces * THREADS * EACH + threadIdx.x;
    float gate = binning[0], low = binning[2], per_unit = binning[3], greatest[EACH];
    bool two_sided = binning[1] > 0;
#pragma unroll
    for (int r = 0; r < EACH; r++) greatest[r] = -1;

    for (Index tile = span.first; tile < span.last; tile += TILE_VOXELS) {
        float sums[EACH][COLUMNS], lost[EACH][COLUMNS] = {};
        // The estimate's direction comes last, so that its sums are the ones that remain.
        for (Index j = n_directions - 1; j >= 0; j--) {
#pragma unroll
            for (int i = 0; i < EACH * COLUMNS; i++) sums[i / COLUMNS][i % COLUMNS] = 0;
            for (Index first_row = 0; first_row < rows; first_row += THREADS) {
                Index row = first_row + threadIdx.x;
                float weight = row < rows ? directions[j * rows + row] : 0;
                __syncthreads();
#pragma unroll 1
                for (int c = 0; c < COLUMNS; c++) {
                    Index voxel = tile + c / WIDTHS, width = c % WIDTHS;
                    float value = 0;
                    if (row < rows && voxel < span.last && width < widths)
                        value = width ? pooled[(voxel * (widths - 1) + width - 1) * rows + row]
                                      : own[voxel * rows + row];
                    terms[threadIdx.x][c] = weight * value;
                }
                Index voxel = tile + threadIdx.x / WIDTHS, width = threadIdx.x % WIDTHS;
                if (threadIdx.x < COLUMNS && voxel < span.last && width < widths)
                    tile_totals[threadIdx.x] = totals[voxel * widths + width];
                __syncthreads();

                unsigned bits[EACH] = {};
#pragma unroll 1
                for (int i = 0; i < THREADS && first_row + i < rows; i++) {
#pragma unroll
                    for (int r = 0; r < EACH; r++) {
                        Index resample = first_resample + r * THREADS;
                        if (i % 32 == 0 && resample < resamples)
                            bits[r] = flipped[(first_row + i) / 32 * resamples + resample];
                        float sign = bits[r] >> (i % 32) & 1 ? -1.0f : 1.0f;
#pragma unroll
                        for (int c = 0; c < COLUMNS; c++) sums[r][c] = fmaf(sign, terms[i][c], sums[r][c]);
                    }
                }
            }
            float factor = j ? factors[j - 1] : 0;
#pragma unroll
            for (int i = 0; i < EACH * COLUMNS; i++) {
                float sum = sums[i / COLUMNS][i % COLUMNS];
                lost[i / COLUMNS][i % COLUMNS] += factor * sum * sum;
            }
        }

#pragma unroll
        for (int i = 0; i < EACH * TILE_VOXELS; i++) {
            int r = i / TILE_VOXELS, c = i % TILE_VOXELS * WIDTHS;
            Index resample = first_resample + r * THREADS;
            if (resample >= resamples || tile + i % TILE_VOXELS >= span.last) continue;
            float index = index_of(sums[r][c], tile_totals[c] - lost[r][c]);
            float sign = two_sided && index < 0 ? -1.0f : 1.0f;
            greatest[r] = fmaxf(greatest[r], sign * index);
            if (sign * index < gate) continue;
#pragma unroll
            for (int width = 0; width < WIDTHS; width++) {
                if (width >= widths) continue;
                index = sign * index_of(sums[r][c + width], tile_totals[c + width] - lost[r][c + width]);
                int bin = (int)fminf(fmaxf(ceilf((index - low) * per_unit), 0.0f), (float)BINS);
                atomicAdd(&counts[(resample * widths + width) * (BINS + 1) + bin], 1);
            }
        }
    }
#pragma unroll
    for (int r = 0; r < EACH; r++) {
        Index resample = first_resample + r * THREADS, place = blockIdx.x % pieces * resamples + resample;
        if (resample < resamples) maxima[place] = fmaxf(maxima[place], greatest[r]);
    }
}

// One round of averaging (voxels, rows). A neighbour's number is `voxels` where there is none.
extern "C" __global__ void average_once(
    const float *values, const int *neighbours, Index voxels, Index rows, Index most, float *out
) {
    for (Index i = first_value(); i < voxels * rows; i += value_stride()) {
        float total = values[i], n = 1;
        for (Index place = 0; place < most; place++) {
            Index other = neighbours[i / rows * most + place];
            if (other < voxels) total += values[other * rows + i % rows], n++;
        }
        out[i] = total * (1 / n);
    }
}
