/* The passes over the parameters x, the public copy p and the pull s. */

#include "kernels.h"

static int address_and_count(PyObject *pair, void *piece) {
    Array *array = piece;
    array->data = PyTuple_Size(pair) == 2 ? PyLong_AsVoidPtr(PyTuple_GetItem(pair, 0)) : NULL;
    array->count = array->data ? PyLong_AsSsize_t(PyTuple_GetItem(pair, 1)) : -1;
    if (array->count < 0) refuse("a parameter has no memory, or its size is out of range");
    return array->count >= 0;
}

static int pieces(PyObject *list, void *all) { return gather(list, all, address_and_count); }

LOOP int is_finite(const float *x, Size count) {
    int finite = 1;
    for (Size i = 0; i < count; i++) finite &= fabsf(x[i]) < INFINITY;
    return finite;
}

KERNEL(all_finite) {
    Pieces x;
    if (!PyArg_ParseTuple(args, "O&", pieces, &x)) return NULL;
    int finite = 1;
    Py_BEGIN_ALLOW_THREADS
    for (Size i = 0; i < x.length; i++) finite &= is_finite(x.items[i].data, x.items[i].count);
    Py_END_ALLOW_THREADS
    free(x.items);
    return PyBool_FromLong(finite);
}

LOOP void subtract_piece(float *out, const float *x, const float *p, const float *s, Size count) {
    if (s) for (Size i = 0; i < count; i++) out[i] = (x[i] - p[i]) + s[i];
    else for (Size i = 0; i < count; i++) out[i] = x[i] - p[i];
}

KERNEL(subtract) {
    Array out, p, s;
    Pieces x;
    if (!PyArg_ParseTuple(args, "O&O&O&O&", floats, &out, pieces, &x, floats, &p,
                          floats_or_none, &s)) return NULL;
    int fits = out.count == x.count && p.count == x.count && (!s.data || s.count == x.count);
    Py_BEGIN_ALLOW_THREADS
    for (Size i = 0, at = 0; fits && i < x.length; at += x.items[i++].count) {
        subtract_piece((float *)out.data + at, x.items[i].data, (float *)p.data + at,
                       s.data ? (float *)s.data + at : NULL, x.items[i].count);
    }
    Py_END_ALLOW_THREADS
    free(x.items);
    return fits ? none() : refuse("the vectors differ in length");
}

LOOP void advance_piece(float *restrict x, float *restrict p, float *restrict s,
                        const float *restrict c, float weight, Size count) {
    for (Size i = 0; i < count; i++) {
        x[i] = p[i] += c[i];
        s[i] = fmaf(-weight, c[i], s[i]);
    }
}

KERNEL(advance) {
    Pieces x;
    Array p, s, c;
    float weight;
    if (!PyArg_ParseTuple(args, "O&O&O&O&f", pieces, &x, floats, &p, floats, &s, floats, &c,
                          &weight)) return NULL;
    int fits = p.count == x.count && s.count == x.count && c.count == x.count;
    Py_BEGIN_ALLOW_THREADS
    for (Size i = 0, at = 0; fits && i < x.length; at += x.items[i++].count) {
        advance_piece(x.items[i].data, (float *)p.data + at, (float *)s.data + at,
                      (float *)c.data + at, weight, x.items[i].count);
    }
    Py_END_ALLOW_THREADS
    free(x.items);
    return fits ? none() : refuse("the vectors differ in length");
}
