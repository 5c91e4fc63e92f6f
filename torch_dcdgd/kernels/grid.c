/* Random rounding to multiples of a step, as in compressors/grid.py. */

#include "kernels.h"

enum { TILE = 512, GROUP = 32 };

static int is_symbol_width(int bits) { return bits == 0 || bits == 4 || bits == 8 || bits == 16; }

static Size symbol_bytes(Size count, int bits) { return (count * bits + 7) / 8; }

typedef struct { int64_t *gaps, *codes; Size count, room, last_position; } Escapes;

static int make_room_for_tile(Escapes *escapes) {
    if (escapes->count + TILE <= escapes->room) return 1;
    escapes->room = 2 * escapes->room + 4 * TILE;
    int64_t *gaps = realloc(escapes->gaps, escapes->room * sizeof *gaps);
    if (gaps) escapes->gaps = gaps;
    int64_t *codes = realloc(escapes->codes, escapes->room * sizeof *codes);
    if (codes) escapes->codes = codes;
    return gaps && codes;
}

/* Moves the levels beyond `reach` to `escapes`. A mask for each group saves most branches. */
LOOP void take_escapes(float *restrict levels, Size position, float reach, Escapes *all) {
    Escapes escapes = *all;
    for (int group = 0; group < TILE; group += GROUP) {
        uint32_t beyond = 0;
        FOR_LANES(i, GROUP) beyond |= (uint32_t)(fabsf(levels[group + i]) > reach) << i;
        for (; beyond; beyond &= beyond - 1, escapes.count++) {
            const int at = group + __builtin_ctz(beyond);
            escapes.gaps[escapes.count] = position + at - escapes.last_position - 1;
            escapes.codes[escapes.count] = zigzag((int64_t)levels[at]) - 1;
            escapes.last_position = position + at;
            levels[at] = 0;
        }
    }
    *all = escapes;
}

LOOP void write_symbols(const float *restrict levels, Size count, int bits,
                        uint8_t *restrict symbols) {
    if (bits == 4) {
        int8_t narrow[TILE];
        for (int i = 0; i < TILE; i++) narrow[i] = levels[i];
        for (Size i = 0; i < (count + 1) / 2; i++) {
            uint16_t pair; /* read as one number, two values need no shuffle */
            memcpy(&pair, narrow + 2 * i, sizeof pair);
            symbols[i] = pair << 4 | (pair >> 8 & 15);
        }
    } else if (bits == 8) {
        for (Size i = 0; i < count; i++) ((int8_t *)symbols)[i] = levels[i];
    } else if (bits == 16) {
        for (Size i = 0; i < count; i++) ((int16_t *)symbols)[i] = levels[i];
    }
}

/* Rounds up to TILE values, which start at `position` in the vector. */
LOOP void round_tile(float *restrict z, const float *restrict dither, Size count, Size position,
                     Steps *steps, int bits, uint8_t *restrict symbols, Escapes *escapes) {
    const float reach = bits ? (1 << (bits - 1)) - 1 : 0;
    float levels[TILE] __attribute__((aligned(64)));
    int any_beyond = 0;
    for (Size start = 0, end; start < count; start = end) {
        end = seek(steps, position + start, position + count) - position;
        const float unit = steps->step, inverse = unit ? 1 / steps->step : 0;
        for (Size i = start; i < end; i++) {
            const float level = levels[i] = floorf(fmaf(z[i], inverse, dither[i]));
            z[i] = level * unit;
            any_beyond |= -(fabsf(level) > reach); /* all ones, as vectors compare */
        }
    }
    for (Size i = count; i < TILE; i++) levels[i] = 0;
    if (any_beyond) take_escapes(levels, position, reach, escapes);
    write_symbols(levels, count, bits, symbols);
}

static int pieces(PyObject *list, void *all) { return gather(list, all, floats); }

static int round_vector(float *z, Pieces dither, Steps steps, int bits, uint8_t *symbols,
                        Escapes *escapes) {
    for (Size i = 0, start = 0; i < dither.length; start += dither.items[i++].count) {
        for (Size at = 0; at < dither.items[i].count; at += TILE) {
            if (!make_room_for_tile(escapes)) return 0;
            round_tile(z + start + at, (float *)dither.items[i].data + at,
                       smaller(TILE, dither.items[i].count - at), start + at, &steps, bits,
                       symbols + symbol_bytes(start + at, bits), escapes);
        }
    }
    return 1;
}

KERNEL(round_to_symbols) {
    Array z;
    Pieces dither;
    Steps steps;
    int bits, done;
    if (!PyArg_ParseTuple(args, "O&O&O&i", floats, &z, pieces, &dither, step_or_steps, &steps,
                          &bits)) return NULL;
    int fits = dither.count == z.count && covers(steps, z.count) && is_symbol_width(bits);
    for (Size i = 0; i + 1 < dither.length; i++) fits &= dither.items[i].count % 2 == 0;
    PyObject *result = NULL;
    PyObject *symbols = fits ? PyBytes_FromStringAndSize(NULL, symbol_bytes(z.count, bits))
                             : refuse("the dither, steps or width do not fit the vector");
    if (symbols) {
        Escapes escapes = {.last_position = -1};
        uint8_t *out = (uint8_t *)PyBytes_AsString(symbols);
        Py_BEGIN_ALLOW_THREADS
        done = make_room_for_tile(&escapes) &&
               round_vector(z.data, dither, steps, bits, out, &escapes);
        Py_END_ALLOW_THREADS
        result = done ? Py_BuildValue("NNO", int64_bytes(escapes.gaps, escapes.count),
                                      int64_bytes(escapes.codes, escapes.count), symbols)
                      : PyErr_NoMemory();
        free(escapes.gaps);
        free(escapes.codes);
        Py_DECREF(symbols);
    }
    free(dither.items);
    return result;
}

/* Of the eight nibbles in a word. One shift brings it to the top, and one extends its sign. */
static inline int32_t nibble(uint32_t word, int index) {
    static const uint32_t to_top[8] = {24, 28, 16, 20, 8, 12, 0, 4};
    return (int32_t)(word << to_top[index]) >> 28;
}

LOOP void add_scaled(float *restrict out, const int8_t *restrict symbols, int bits, float scale,
                     Size count) {
    if (bits == 4) {
        Size at = 0;
        for (uint32_t word; at + 8 <= count; at += 8) {
            memcpy(&word, symbols + (at >> 1), sizeof word);
            FOR_LANES(i, 8) out[at + i] = fmaf(nibble(word, i), scale, out[at + i]);
        }
        for (; at < count; at++) out[at] = fmaf(nibble(symbols[at / 2], at % 2), scale, out[at]);
    } else if (bits == 8) {
        for (Size i = 0; i < count; i++) out[i] = fmaf(symbols[i], scale, out[i]);
    } else if (bits == 16) {
        for (Size i = 0; i < count; i++) out[i] = fmaf(((int16_t *)symbols)[i], scale, out[i]);
    }
}

static void add_pieces(float *out, const int8_t *symbols, int bits, Steps steps, double weight,
                       Size count) {
    for (Size at = 0, end; at < count; at = end) {
        end = seek(&steps, at, count);
        const float scale = weight * steps.step;
        if (bits == 4 && at % 2) { /* the piece starts in the bottom half of a byte */
            out[at] = fmaf(nibble(symbols[at / 2], 1), scale, out[at]);
            at++;
        }
        add_scaled(out + at, symbols + symbol_bytes(at, bits), bits, scale, end - at);
    }
}

KERNEL(add_symbols) {
    Array out, symbols, positions, escapes;
    int bits;
    Steps steps;
    double weight;
    if (!PyArg_ParseTuple(args, "O&O&iO&O&O&d", floats, &out, bytes, &symbols, &bits, integers,
                          &positions, floats, &escapes, step_or_steps, &steps, &weight)) {
        return NULL;
    }
    const int64_t *where = positions.data;
    int fits = is_symbol_width(bits) && symbols.count == symbol_bytes(out.count, bits) &&
               positions.count == escapes.count && covers(steps, out.count);
    for (Size i = 0; i < positions.count; i++) fits &= 0 <= where[i] && where[i] < out.count;
    if (!fits) return refuse("the symbols, positions or steps do not fit the vector");
    Py_BEGIN_ALLOW_THREADS
    add_pieces(out.data, symbols.data, bits, steps, weight, out.count);
    for (Size i = 0; i < positions.count; i++) {
        seek(&steps, where[i], out.count);
        ((float *)out.data)[where[i]] += ((float *)escapes.data)[i] * (float)(weight * steps.step);
    }
    Py_END_ALLOW_THREADS
    return none();
}
