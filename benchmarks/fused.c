/* The Asian and the Heston call as single fused loops: the floor for any framework.
   They use the same generator and formulas as mcframe, on tiles that stay in the first cache. */
#include <math.h>
#include <stdint.h>

#define TILE 512
#define LANES (TILE / 4)

static inline double horner(double x, const double c[8]) {
    return ((((((c[7] * x + c[6]) * x + c[5]) * x + c[4]) * x + c[3]) * x + c[2]) * x + c[1]) * x + c[0];
}

/* CENTRE_TOP, CENTRE_BOTTOM, TAIL_TOP and TAIL_BOTTOM are written by the benchmark. */
#include "coefficients.h"

static void normals(uint32_t tile, uint32_t dimension, double *restrict z) {
    double u[TILE], tails[TILE];
    int places[TILE], count = 0;
    for (int lane = 0; lane < LANES; lane++) {
        uint32_t c0 = tile * LANES + lane, c1 = 0, c2 = dimension, c3 = 0, k0 = 1, k1 = 2;
#pragma GCC unroll 10
        for (int round = 0; round < 10; round++) {
            uint64_t p0 = (uint64_t)c0 * 0xD2511F53u, p1 = (uint64_t)c2 * 0xCD9E8D57u;
            c0 = (uint32_t)(p1 >> 32) ^ c1 ^ k0, c1 = (uint32_t)p1;
            c2 = (uint32_t)(p0 >> 32) ^ c3 ^ k1, c3 = (uint32_t)p0;
            k0 += 0x9E3779B9u, k1 += 0xBB67AE85u;
        }
        u[lane] = ((int32_t)c0 + 0.5) * 0x1p-32, u[lane + LANES] = ((int32_t)c1 + 0.5) * 0x1p-32;
        u[lane + 2 * LANES] = ((int32_t)c2 + 0.5) * 0x1p-32;
        u[lane + 3 * LANES] = ((int32_t)c3 + 0.5) * 0x1p-32;
    }
    for (int i = 0; i < TILE; i++) {
        double r = 0.180625 - u[i] * u[i];
        z[i] = u[i] * horner(r, CENTRE_TOP) / horner(r, CENTRE_BOTTOM);
    }
    for (int i = 0; i < TILE; i++) {
        places[count] = i, tails[count] = u[i];
        count += fabs(u[i]) > 0.425;
    }
    for (int i = 0; i < count; i++) {
        double r = sqrt(-log(0.5 - fabs(tails[i]))) - 1.6;
        tails[i] = copysign(horner(r, TAIL_TOP) / horner(r, TAIL_BOTTOM), tails[i]);
    }
    for (int i = 0; i < count; i++) z[places[i]] = tails[i];
}

static void summarise(const double *level, double *sums) {
    for (int i = 0; i < TILE; i++) {
        double value = exp(-0.05) * fmax(level[i] - 100, 0);
        sums[0] += value, sums[1] += value * value;
    }
}

void asian(long paths, double *sums) {
    double z[TILE], spot[TILE], mean[TILE], drift = 0.03 / 73, shock = 0.2 / sqrt(73);
    for (long tile = 0; tile < paths / TILE; tile++) {
        for (int i = 0; i < TILE; i++) spot[i] = 100, mean[i] = 0;
        for (int step = 0; step < 73; step++) {
            normals(tile, step, z);
            for (int i = 0; i < TILE; i++) {
                spot[i] *= exp(drift + shock * z[i]);
                mean[i] += spot[i] / 73;
            }
        }
        summarise(mean, sums);
    }
}

/* The quadratic branch alone, which is all that these parameters reach. */
void heston(long paths, double *sums) {
    const double kappa = 1.2, theta = 0.04, xi = 0.3, rho = -0.5, dt = 1.0 / 64;
    const double decay = exp(-kappa * dt), span = (1 - decay) / kappa, pull = kappa * theta * span;
    const double lever = rho * (1 + kappa * dt / 2 - rho * xi * dt / 4);
    double zv[TILE], zx[TILE], x[TILE], v[TILE];
    for (long tile = 0; tile < paths / TILE; tile++) {
        for (int i = 0; i < TILE; i++) x[i] = log(100), v[i] = 0.04;
        for (int step = 0; step < 64; step++) {
            normals(tile, 2 * step, zv), normals(tile, 2 * step + 1, zx);
            for (int i = 0; i < TILE; i++) {
                double mean = v[i] * decay + pull, spread = span * (v[i] * decay + pull / 2);
                double core = sqrt(mean * mean - xi * xi * spread / 2);
                double scale = spread / (2 * (mean + core)), linear = 2 * sqrt(core * scale);
                double surprise = zv[i] * (linear + xi * scale * zv[i]) - xi * scale;
                double next = mean + xi * surprise, a = lever * linear, b = lever * xi * scale;
                double growth = a * a * (0.5 + b * (1 + b * (2 + 4 * b))) + b * b * (1 + b * 4 / 3);
                double own = (1 - rho * rho) * dt * (v[i] + next) / 2;
                x[i] += 0.05 * dt + lever * surprise - growth + sqrt(own) * zx[i] - own / 2;
                v[i] = next;
            }
        }
        for (int i = 0; i < TILE; i++) x[i] = exp(x[i]);
        summarise(x, sums);
    }
}
