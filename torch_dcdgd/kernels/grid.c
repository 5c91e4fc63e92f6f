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
        for (uint32_t word; count >= 8; out += 8, symbols += 4, count -= 8) {
            memcpy(&word, symbols, sizeof word);
            FOR_LANES(i, 8) out[i] = fmaf(nibble(word, i), scale, out[i]);
        }
        for (int i = 0; i < count; i++) out[i] = fmaf(nibble(symbols[i / 2], i % 2), scale, out[i]);
    } else if (bits == 8) {
        for (Size i = 0; i < count; i++) out[i] = fmaf(symbols[i], scale, out[i]);
    } else if (bits == 16) {
        for (Size i = 0; i < count; i++) out[i] = fmaf(((int16_t *)symbols)[i], scale, out[i]);
    }
}

/* A parsed message and its weight, read from front to back. */
typedef struct {
    Array symbols, positions, escapes;
    int bits;
    Steps steps;
    double weight;
    Size next_escape;
} Grid;

static int read_grid(PyObject *fields, Size count, Grid *grid) {
    if (!PyArg_Parse(fields, "(O&iO&O&O&d)", bytes, &grid->symbols, &grid->bits, integers,
                     &grid->positions, floats, &grid->escapes, step_or_steps, &grid->steps,
                     &grid->weight)) return 0;
    const int64_t *where = grid->positions.data;
    int fits = is_symbol_width(grid->bits) && covers(grid->steps, count) &&
               grid->symbols.count == symbol_bytes(count, grid->bits) &&
               grid->positions.count == grid->escapes.count;
    for (Size i = 0; i < grid->positions.count; i++) fits &= 0 <= where[i] && where[i] < count;
    if (!fits) refuse("the symbols, positions or steps do not fit the vector");
    return fits;
}

static void add_range(float *out, Grid *grid, Size start, Size stop) {
    const int8_t *symbols = grid->symbols.data;
    const int64_t *where = grid->positions.data;
    const float *escapes = grid->escapes.data;
    Size next = grid->next_escape;
    for (Size at = start, end; at < stop; at = end) {
        end = seek(&grid->steps, at, stop);
        const float scale = grid->weight * grid->steps.step;
        if (grid->bits == 4 && at % 2) { /* the piece starts in the bottom half of a byte */
            out[at] = fmaf(nibble(symbols[at / 2], 1), scale, out[at]);
            at++;
        }
        add_scaled(out + at, symbols + symbol_bytes(at, grid->bits), grid->bits, scale, end - at);
        for (; next < grid->escapes.count && where[next] < end; next++) {
            out[where[next]] += escapes[next] * scale;
        }
    }
    grid->next_escape = next;
}

/* Tile by tile, so that `out` comes from memory once, however many neighbors there are. */
KERNEL(add_grids) {
    Array out;
    PyObject *list;
    if (!PyArg_ParseTuple(args, "O&O!", floats, &out, &PyList_Type, &list)) return NULL;
    const Size length = PyList_Size(list);
    Grid *grids = calloc(length + 1, sizeof *grids);
    if (!grids) return PyErr_NoMemory();
    for (Size i = 0; i < length; i++) {
        if (!read_grid(PyList_GetItem(list, i), out.count, &grids[i])) return free(grids), NULL;
    }
    Py_BEGIN_ALLOW_THREADS
    for (Size at = 0; at < out.count; at += TILE) {
        const Size stop = smaller(at + TILE, out.count);
        for (Size i = 0; i < length; i++) add_range(out.data, &grids[i], at, stop);
    }
    Py_END_ALLOW_THREADS
    free(grids);
    return none();
}
