/* The search for steps, as in compressors/step_search.py and compressors/piece_search.py. */

#include "kernels.h"

#include <float.h>

enum { DROPPED_BITS = 44, CANDIDATES = 32, TRIES = 8, LANES = 32, SUM_TILE = 4096 };

static int64_t step_to_code(double step) {
    int64_t pattern;
    memcpy(&pattern, &step, sizeof pattern);
    return pattern >> DROPPED_BITS;
}

static double code_to_step(int64_t code) {
    uint64_t pattern = (uint64_t)code << DROPPED_BITS;
    double step;
    memcpy(&step, &pattern, sizeof step);
    return step;
}

static inline float plus_noise(float sum, float scaled, float padded_one) {
    const float fraction = fabsf(scaled) - floorf(fabsf(scaled));
    return fmaf(fraction, padded_one - fraction, sum);
}

/* Lanes let the compiler vectorize the sum without leave to reorder it. */
LOOP double tile_noise(const float *z, float inverse_step, float padded_one, Size count) {
    float lanes[LANES] = {0};
    for (; count >= LANES; z += LANES, count -= LANES) { /* whole rows keep lanes in registers */
        for (int i = 0; i < LANES; i++) {
            lanes[i] = plus_noise(lanes[i], z[i] * inverse_step, padded_one);
        }
    }
    for (int i = 0; i < count; i++) {
        lanes[i] = plus_noise(lanes[i], z[i] * inverse_step, padded_one);
    }
    double sum = 0;
    for (int i = 0; i < LANES; i++) sum += lanes[i];
    return sum;
}

static double noise_of(const float *z, Size count, double step, double allowance) {
    double sum = 0;
    for (Size at = 0; at < count; at += SUM_TILE) {
        sum += tile_noise(z + at, 1 / step, 1 + allowance, smaller(SUM_TILE, count - at));
    }
    return sum;
}

KERNEL(rounding_noise) {
    Array z;
    double step, allowance, noise;
    if (!PyArg_ParseTuple(args, "O&dd", floats, &z, &step, &allowance)) return NULL;
    Py_BEGIN_ALLOW_THREADS
    noise = noise_of(z.data, z.count, step, allowance);
    Py_END_ALLOW_THREADS
    return PyFloat_FromDouble(noise);
}

LOOP double noise_at(const float *z, Size count, double step) {
    double sum = 0;
    for (Size i = 0; i < count; i++) {
        double scaled = fabs(z[i]) / step, fraction = scaled - floor(scaled);
        sum += fraction - fraction * fraction;
    }
    return sum;
}

KERNEL(best_candidate) {
    Array z;
    double norm, budget, safe_step, total = 0, step = 0, noise = INFINITY;
    if (!PyArg_ParseTuple(args, "O&ddd", floats, &z, &norm, &budget, &safe_step)) return NULL;
    for (Size i = 0; i < z.count; i++) total += fabs(((float *)z.data)[i]);
    double scale = norm * (norm / total);
    int64_t low = step_to_code(fmax(scale * budget, safe_step)) - 1;
    int64_t high = step_to_code(scale * (1 + budget));
    for (int i = CANDIDATES - 1; i >= 0 && !(noise <= budget); i--) {
        step = code_to_step(i * (1.0 / (CANDIDATES - 1)) * (high - low) + low);
        noise = noise_at(z.data, z.count, step) * ((step / norm) * (step / norm));
    }
    return noise <= budget ? Py_BuildValue("dd", step, noise) : refuse("no step fits the budget");
}

/* No square of a float overflows or underflows a double. */
LOOP double energy_of(const float *z, Size count) {
    double lanes[LANES] = {0}, sum = 0;
    Size at = 0;
    for (; at + LANES <= count; at += LANES) {
        for (int i = 0; i < LANES; i++) lanes[i] = fma(z[at + i], z[at + i], lanes[i]);
    }
    for (int i = 0; at && i < LANES; i++) sum += lanes[i];
    for (; at < count; at++) sum = fma(z[at], z[at], sum);
    return sum;
}

static double clip(double value, double low, double high) {
    return value < low ? low : value > high ? high : value;
}

static double round_down(double step) { return code_to_step(step_to_code(step)); }

/* Returns a step in [low, high], and sets the share that its noise takes of `allowed`. */
static double solve(const float *z, Size count, double allowed, double allowance, double low,
                    double high, double *best_load) {
    const double limit = 1 - allowance, enough = clip(0.97 - 8.0 / count, 0, 1);
    const double target = (enough + 3 * limit) / 4;
    double step = low * sqrt(1.5 * target), last_step = 0, last_load = 1, slope = 1.7;
    low = round_down(low);
    *best_load = 1;
    for (int attempt = 0; attempt < TRIES; attempt++) {
        step = round_down(clip(step, low, high));
        if (step == last_step) break;
        double load = noise_of(z, count, step, allowance) * step * step / allowed;
        if (load <= limit) {
            low = step;
            *best_load = load;
            if (load >= enough) break;
        } else {
            high = step;
        }
        load = clip(load, 1e-6, INFINITY);
        if (attempt) slope = clip(log(load / last_load) / log(step / last_step), 0.8, 8);
        last_step = step;
        last_load = load;
        step *= pow(target / load, 1 / slope);
        if (!(low < step && step < high)) step = sqrt(low) * sqrt(high);
    }
    return low;
}

KERNEL(find_steps) {
    Array out, z, sizes;
    double budget, allowance, energy = 0, noise = 0, integer_energy = 0, nonzeros = 0, crowding = 0;
    if (!PyArg_ParseTuple(args, "O&O&O&dd", floats, &out, floats, &z, integers, &sizes, &budget,
                          &allowance)) return NULL;
    if (out.count != sizes.count || !add_up_to(sizes, z.count)) {
        return refuse("the pieces do not fit the vector");
    }
    Py_BEGIN_ALLOW_THREADS
    const float *piece = z.data;
    for (Size i = 0; i < sizes.count; i++) {
        const Size count = ((int64_t *)sizes.data)[i];
        const double own = energy_of(piece, count), norm = sqrt(own), high = norm * (1 + budget);
        const double low = norm * (2 * sqrt(budget * (1 - 2 * allowance) / count));
        double step = own == 0 ? 0 : INFINITY, load;
        if (low >= 2 * FLT_MIN && high <= FLT_MAX / 4) {
            step = solve(piece, count, budget * own, allowance, low, high, &load);
            noise += load * budget * own;
            integer_energy += own / (step * step);
            const double sent = 2 * load * budget * own / (step * step);
            nonzeros += sent;
            crowding += sent * sent / count;
        }
        ((float *)out.data)[i] = step;
        energy += own;
        piece += count;
    }
    Py_END_ALLOW_THREADS
    return Py_BuildValue("dddd", energy, noise, integer_energy, crowding / fmax(nonzeros, 1));
}
