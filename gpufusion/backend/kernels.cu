// The kernels whose twins in cpu_*.py take another form. base.py defines the operations and layouts.
//
// Every kernel is one independent thread per output, with the location axis last so that a warp
// reads neighbouring memory. There are no headers, barriers or intrinsics: the source compiles
// under bare NVRTC, and for the host, where the tests run it.

typedef long long index_t;

__device__ inline index_t thread_index() {
    return (index_t)blockIdx.x * blockDim.x + threadIdx.x;
}

__device__ inline index_t smaller(index_t a, index_t b) { return a < b ? a : b; }

__device__ inline index_t larger(index_t a, index_t b) { return a < b ? b : a; }

// A chain's banded matrices, which may be the ones that all chains share.
__device__ inline const double* chain_gram(const double* gram, index_t gram_chains, index_t chain,
                                           index_t size) {
    return gram + (gram_chains > 1 ? chain * size : 0);
}

// One thread's rows in a (rows, width, threads) scratch array.
struct Band {
    double* data;
    index_t width, stride;

    __device__ double& operator()(index_t row, index_t k) const {
        return data[(row * width + k) * stride];
    }
};

#define SYSTEM_PARAMETERS                                                                       \
    const double *gram, const double *score, const double *mean, const double *precisions,     \
        const double *slope, const double *covariate_gram, const double *covariate_score,      \
        index_t series, index_t chains, index_t score_chains, index_t gram_chains,             \
        index_t bands, index_t m, index_t n, index_t width
#define SYSTEM_ARGUMENTS                                                                        \
    gram, score, mean, precisions, slope, covariate_gram, covariate_score, series, chains,     \
        score_chains, gram_chains, bands, m, n, width

// Build one location's precision and linear term b; leave L, with 1 / L on its diagonal, and
// L^-1 b. Paired unknowns are interleaved as d_0, c_0, d_1, c_1, ...
__device__ inline void factorise(SYSTEM_PARAMETERS, index_t chain, index_t i, Band factor,
                                 Band forward) {
    const double p_y = precisions[chain], p_c = precisions[chains + chain];
    const double p_x = precisions[2 * chains + chain], p_d = precisions[3 * chains + chain];
    const index_t chain_at = chain * m * n, score_at = score_chains > 1 ? chain_at : 0;
    gram = chain_gram(gram, gram_chains, chain, bands * m * n);
    covariate_gram = chain_gram(covariate_gram, gram_chains, chain, bands * m * n);
    for (index_t row = 0; row < series * m; ++row) {
        const index_t at = (row / series) * n + i;
        const double pull = p_c * mean[chain_at + at];
        double pivot, linear;
        for (index_t k = 0; k < width; ++k) factor(row, k) = 0.0;
        if (row % series == series - 1) {
            for (index_t k = 0; k < bands; ++k) factor(row, k * series) = p_y * gram[k * m * n + at];
            if (series == 2) factor(row, 1) = -p_c * slope[chain_at + at];
            pivot = factor(row, 0) + p_c;
            linear = p_y * score[score_at + at] + pull;
        } else {
            const double beta = slope[chain_at + at];
            for (index_t k = 0; k < bands; ++k)
                factor(row, 2 * k) = p_x * covariate_gram[k * m * n + at];
            pivot = factor(row, 0) + p_c * beta * beta + p_d;
            linear = p_x * covariate_score[score_at + at] - beta * pull;
        }
        const index_t reach = smaller(row, width - 1);
        for (index_t k = reach; k > 0; --k) {
            double entry = factor(row, k);
            for (index_t far = reach; far > k; --far)
                entry -= factor(row, far) * factor(row - k, far - k);
            entry *= factor(row - k, 0);
            factor(row, k) = entry;
            pivot -= entry * entry;
            linear -= entry * forward(row - k, 0);
        }
        // A matrix that is not positive definite gives NaN, which the chain loop reports.
        const double inverse = 1.0 / sqrt(pivot);
        factor(row, 0) = inverse;
        forward(row, 0) = linear * inverse;
    }
}

extern "C" __global__ void solve_curves(SYSTEM_PARAMETERS, const double* noise, index_t noisy,
                                        double* scratch, double* values, double* log_determinant,
                                        double* explained) {
    const index_t thread = thread_index(), threads = chains * n, rows = series * m;
    if (thread >= threads) return;
    const index_t chain = thread / n, i = thread % n;
    const Band forward = {scratch + thread, 1, threads};
    const Band factor = {scratch + rows * threads + thread, width, threads};
    factorise(SYSTEM_ARGUMENTS, chain, i, factor, forward);
    double squares = 0.0, logs = 0.0;
    for (index_t row = rows - 1; row >= 0; --row) {
        const index_t at = (((series - 1 - row % series) * chains + chain) * m + row / series) * n + i;
        double value = forward(row, 0);
        squares += value * value;
        if (noisy) value += noise[at];
        for (index_t k = smaller(rows - 1 - row, width - 1); k > 0; --k)
            value -= factor(row + k, k) * forward(row + k, 0);
        value *= factor(row, 0);
        forward(row, 0) = value;
        values[at] = value;
        logs += log(factor(row, 0));
    }
    log_determinant[thread] = -2.0 * logs;
    explained[thread] = squares;
}

// Takahashi's recurrence for the bands of the inverse.
extern "C" __global__ void curve_covariance(SYSTEM_PARAMETERS, double* scratch,
                                            double* covariance) {
    const index_t thread = thread_index(), threads = chains * n, rows = series * m;
    if (thread >= threads) return;
    const index_t chain = thread / n, i = thread % n;
    const Band forward = {scratch + thread, 1, threads};
    const Band factor = {scratch + rows * threads + thread, width, threads};
    const Band inverse = {scratch + rows * (1 + width) * threads + thread, width, threads};
    factorise(SYSTEM_ARGUMENTS, chain, i, factor, forward);
    for (index_t row = rows - 1; row >= 0; --row) {
        const index_t reach = smaller(rows - 1 - row, width - 1);
        const double pivot = factor(row, 0);
        for (index_t k = reach; k >= 0; --k) {
            double total = k == 0 ? pivot : 0.0;
            for (index_t other = 1; other <= reach; ++other) {
                const index_t low = smaller(k, other), high = larger(k, other);
                total -= factor(row + other, other) * inverse(row + high, high - low);
            }
            total *= pivot;
            inverse(row + k, k) = total;
            if (row % series == series - 1 && k % series == 0)
                covariance[((chain * bands + k / series) * m + (row + k) / series) * n + i] = total;
        }
    }
}

// A CSR matrix times a dense (n, width), with a thread for each entry of the product.
extern "C" __global__ void sparse_product(const double* starts, const double* columns,
                                          const double* entries, const double* dense, index_t rows,
                                          index_t width, double* product) {
    const index_t at = thread_index();
    if (at >= rows * width) return;
    const index_t row = at / width, last = (index_t)starts[row + 1];
    double total = 0.0;
    for (index_t k = (index_t)starts[row]; k < last; ++k)
        total += entries[k] * dense[(index_t)columns[k] * width + at % width];
    product[at] = total;
}

// L D L' of each row's tridiagonal system, with a thread for each system.
extern "C" __global__ void factor_tridiagonal(const double* diagonal, const double* beside,
                                              index_t systems, index_t order, double* pivots,
                                              double* lower) {
    if (thread_index() >= systems) return;
    double taken = 0.0;
    for (index_t at = thread_index() * order, last = at + order; at < last; ++at) {
        pivots[at] = diagonal[at] - taken;
        lower[at] = beside[at] / pivots[at];
        taken = lower[at] * beside[at];
    }
}

extern "C" __global__ void solve_tridiagonal(const double* pivots, const double* lower,
                                             const double* sides, index_t systems, index_t order,
                                             double* solution) {
    if (thread_index() >= systems) return;
    const index_t first = thread_index() * order, last = first + order - 1;
    double carried = 0.0;
    for (index_t at = first; at <= last; ++at) {
        solution[at] = sides[at] - carried;
        carried = lower[at] * solution[at];
    }
    carried = 0.0;
    for (index_t at = last; at >= first; --at)
        solution[at] = carried = solution[at] / pivots[at] - lower[at] * carried;
}

// A failed factorisation raises nothing, and may leave numbers that look like a factor. So each
// row must give back the matrix's diagonal, or its pivot becomes NaN.
extern "C" __global__ void check_factor(const double* matrices, index_t rows, index_t order,
                                        double* lower) {
    if (thread_index() >= rows) return;
    const index_t first = thread_index() * order, pivot = first + thread_index() % order;
    double squares = 0.0;
    for (index_t at = first; at <= pivot; ++at) squares += lower[at] * lower[at];
    const double error = squares / matrices[pivot] - 1.0;
    if (!(lower[pivot] > 0.0 && error * error < 1e-18)) lower[pivot] = sqrt(-1.0 - squares);
}

// Marsaglia and Tsang (2000), for a concentration of at least one. An attempt passes with a
// probability over 0.95. If all were to fail the value is NaN, which the chain loop reports.
extern "C" __global__ void gamma_draws(const double* normals, const double* uniforms, index_t count,
                                       index_t attempts, double concentration, double* draws) {
    if (thread_index() >= count) return;
    const double d = concentration - 1.0 / 3.0, c = 1.0 / sqrt(9.0 * d);
    draws[thread_index()] = sqrt(-d);
    for (index_t at = thread_index(); at < attempts * count; at += count) {
        const double z = normals[at], root = 1.0 + c * z, v = root * root * root;
        if (root > 0.0 && log(uniforms[at]) < 0.5 * z * z + d * (1.0 - v + log(v))) {
            draws[thread_index()] = d * v;
            return;
        }
    }
}
