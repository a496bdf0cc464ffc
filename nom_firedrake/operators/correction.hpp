// The least change to the gradients of a block of points that makes their sum that of the cell gradients.
//
// With H_i the order-1 hourglass matrix of point i, G_i gains H_i lambda, where
// (sum_i V_i H_i) lambda = sum_i V_i (S_i - G_i) over the block, once for each direction.
#pragma once
#include "bodies/points.hpp"
#include "operators/lanes.hpp"

namespace nom {

template <int dim> class Correction {
  public:
    // hourglass (entries, 1 + dim); target S and gradient G (entries, dim).
    // Points of different zones are corrected apart, and those of a negative one stay as they are.
    Correction(const int64_t* indptr, const int* indices, int points, const double* volumes,
               const double* hourglass, const double* target, const int* zones, double* gradient)
        : indptr(indptr), indices(indices), volumes(volumes), hourglass(hourglass), target(target),
          zones(zones), gradient(gradient), place(points, -1) {}

    NOM_CLONES void block(int begin, int end, int zone) {
        number(begin, end, zone);
        assemble();
        factor();
        // H is singular, so it is factored with a tiny shift, whose effect a step or two of refinement removes.
        for (int step = 0; step < 12; ++step) {
            if (defect() <= (step < 4 ? 2e-15 : 1e-13)) return;
            solve();
            update();
        }
        // The cell gradients themselves always have the right sum.
        for (int i : rows) std::copy(target + indptr[i] * dim, target + indptr[i + 1] * dim, gradient + indptr[i] * dim);
    }

  private:
    const int64_t* indptr;
    const int* indices;
    const double *volumes, *hourglass, *target;
    const int* zones;
    double* gradient;
    std::vector<int> place, nodes, rows, local;
    std::vector<double> H, b, pivot;
    int N = 0, stride = 0;
    int64_t offset = 0;

    // The block's own points come last: they couple the most, so eliminating them last makes the least fill.
    NOM_INLINE void number(int begin, int end, int zone) {
        rows.clear(), nodes.clear();
        for (int i = begin; i < end; ++i)
            if (zones[i] == zone) rows.push_back(i), place[i] = 0;
        for (int i : rows)
            for (int64_t e = indptr[i]; e < indptr[i + 1]; ++e)
                if (place[indices[e]] < 0) place[indices[e]] = nodes.size(), nodes.push_back(indices[e]);
        for (int i : rows) place[i] = nodes.size(), nodes.push_back(i);
        offset = indptr[begin], local.resize(indptr[end] - offset);
        for (int i : rows)
            for (int64_t e = indptr[i]; e < indptr[i + 1]; ++e) local[e - offset] = place[indices[e]];
        for (int j : nodes) place[j] = -1;
        N = nodes.size(), stride = (N + LANES - 1) / LANES * LANES;
    }

    NOM_INLINE void assemble() {
        H.assign((size_t)N * stride, 0.0), pivot.assign(N, 0.0);
        for (int i : rows) {
            const int size = indptr[i + 1] - indptr[i], *at = &local[indptr[i] - offset];
            const double *h = hourglass + indptr[i] * (dim + 1), V = volumes[i];
            for (int p = 0; p < size; ++p) {
                const double* hp = h + p * (dim + 1);
                double* row = &H[(size_t)at[p] * stride];
                for (int q = 0; q < size; ++q) {
                    double t = 0;
                    for (int c = 1; c <= dim; ++c) t += hp[c] * h[q * (dim + 1) + c];
                    row[at[q]] -= V * t;
                }
                row[at[0]] -= V * hp[0], pivot[at[p]] += V * std::abs(hp[0]);
                if (p) row[at[p]] += V * hp[0], H[(size_t)at[0] * stride + at[p]] -= V * hp[0];
            }
        }
        for (int k = 0; k < N; ++k) H[(size_t)k * stride + k] += 1e-10 * pivot[k];
    }

    // H = U^T D U with U of unit diagonal. Row k keeps D_k U_k, zero up to the diagonal; pivot keeps 1 / D.
    NOM_INLINE void factor() {
        for (int k = 0; k < N; ++k) {
            double* __restrict row = &H[(size_t)k * stride];
            const int from = k / LANES * LANES;
            multiples.resize(N), sources.resize(N);
            int count = 0;
            for (int p = 0; p < k; ++p) {
                multiples[count] = H[(size_t)p * stride + k] * pivot[p], sources[count] = &H[(size_t)p * stride];
                count += multiples[count] != 0;
            }
            for (int c = from; c < stride; c += LANES) {
                Lanes even{}, odd{};
                int p = 0;
                for (; p + 1 < count; p += 2)
                    NOM_EACH even[l] += multiples[p] * sources[p][c + l], odd[l] += multiples[p + 1] * sources[p + 1][c + l];
                if (p < count) NOM_EACH even[l] += multiples[p] * sources[p][c + l];
                NOM_EACH row[c + l] -= even[l] + odd[l];
            }
            pivot[k] = row[k] > 0 ? 1 / row[k] : 0;
            std::fill(row + from, row + k + 1, 0.0);
        }
    }
    std::vector<double> multiples;
    std::vector<const double*> sources;

    // b (dim, stride) = sum_i V_i (S_i - G_i). Returns its size relative to the terms of the sum.
    NOM_INLINE double defect() {
        b.assign(dim * stride, 0.0);
        double scale = 0, largest = 0;
        for (int i : rows)
            for (int64_t e = indptr[i]; e < indptr[i + 1]; ++e)
                for (int c = 0; c < dim; ++c) {
                    b[c * stride + local[e - offset]] += volumes[i] * (target[e * dim + c] - gradient[e * dim + c]);
                    scale = std::max(scale, volumes[i] * std::abs(target[e * dim + c]));
                }
        double total = 0;  // NaN if any term is
        for (double t : b) largest = std::max(largest, std::abs(t)), total += t;
        return largest / (8 * scale) + 0 * total;
    }

    NOM_INLINE void solve() {
        for (int k = 0; k < N; ++k)
            for (int c = 0; c < dim; ++c) {
                double *__restrict x = &b[c * stride], t = x[k] * pivot[k];
                const double* row = &H[(size_t)k * stride];
                for (int j = k / LANES * LANES; j < stride; j += LANES) NOM_EACH x[j + l] -= t * row[j + l];
            }
        for (int k = N - 1; k >= 0; --k)
            for (int c = 0; c < dim; ++c) {
                double *x = &b[c * stride], total = 0;
                const double* row = &H[(size_t)k * stride];
                Lanes t{};
                for (int j = k / LANES * LANES; j < stride; j += LANES) NOM_EACH t[l] += row[j + l] * x[j + l];
                _Pragma("omp simd reduction(+:total)") for (int l = 0; l < LANES; ++l) total += t[l];
                x[k] = (x[k] - total) * pivot[k];
            }
    }

    NOM_INLINE void update() {
        for (int i : rows) {
            const int size = indptr[i + 1] - indptr[i], *at = &local[indptr[i] - offset];
            const double* h = hourglass + indptr[i] * (dim + 1);
            double* g = gradient + indptr[i] * dim;
            for (int c = 0; c < dim; ++c) {
                const double* x = &b[c * stride];
                double fitted[3] = {};
                for (int p = 1; p < size; ++p)
                    for (int k = 0; k < dim; ++k) fitted[k] += h[p * (dim + 1) + 1 + k] * (x[at[p]] - x[at[0]]);
                for (int p = 1; p < size; ++p) {
                    double t = h[p * (dim + 1)] * (x[at[p]] - x[at[0]]);
                    for (int k = 0; k < dim; ++k) t -= h[p * (dim + 1) + 1 + k] * fitted[k];
                    g[p * dim + c] += t, g[c] -= t;
                }
            }
        }
    }
};

inline void correct(const int64_t* indptr, const int* indices, int owned, int points, int dim, const double* volumes,
                    const double* hourglass, const double* target, const int* zones, int block, double* gradient) {
    auto run = [&](auto correction) {
        for (int begin = 0; begin < owned; begin += block)
            for (int i = begin, end = std::min(owned, begin + block); i < end; ++i)
                if (zones[i] >= 0 && std::find(zones + begin, zones + i, zones[i]) == zones + i)
                    correction.block(begin, end, zones[i]);
    };
    if (dim == 1) run(Correction<1>(indptr, indices, points, volumes, hourglass, target, zones, gradient));
    if (dim == 2) run(Correction<2>(indptr, indices, points, volumes, hourglass, target, zones, gradient));
    if (dim == 3) run(Correction<3>(indptr, indices, points, volumes, hourglass, target, zones, gradient));
}

}  // namespace nom
