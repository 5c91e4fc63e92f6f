/* What the kernels share. _compiled.pyi says what each one computes.
 *
 * Every kernel has a twin in tensor operations, which runs where these files were not built.
 * The loops are shaped for the compiler's vectorizer. All lengths are checked before they start.
 *
 * One build serves Python 3.10 and later. Avoid Py_RETURN_NONE and the "#" formats: newer headers
 * compile them to code that older interpreters cannot run.
 */

#define Py_LIMITED_API 0x030A0000
#include <Python.h>

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if !defined(__GNUC__) || __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "The kernels need GCC or Clang and a little-endian machine. The package runs without them."
#endif

#ifdef __x86_64__
#define LOOP __attribute__((target("avx2,fma"), noinline)) static
#else
#define LOOP static
#endif

/* A short loop that is to become vector operations. GCC would first unroll it, and do worse. */
#define FOR_LANES(lane, count) _Pragma("GCC unroll 1") for (int lane = 0; lane < count; lane++)

#define KERNEL(name) PyObject *name(PyObject *self, PyObject *args)

KERNEL(all_finite);
KERNEL(subtract);
KERNEL(advance);
KERNEL(rounding_noise);
KERNEL(round_to_symbols);
KERNEL(add_grids);
KERNEL(best_candidate);
KERNEL(find_steps);
KERNEL(round_to_codes);
KERNEL(add_codes);
KERNEL(pack_rice);
KERNEL(unpack_rice);

typedef Py_ssize_t Size;

static inline Size smaller(Size a, Size b) { return a < b ? a : b; }

static inline int64_t zigzag(int64_t value) { return value < 0 ? -2 * value - 1 : 2 * value; }

static inline PyObject *none(void) { return Py_BuildValue(""); }

static inline PyObject *int64_bytes(const int64_t *values, Size count) {
    return PyBytes_FromStringAndSize((const char *)values, count * sizeof *values);
}

static inline PyObject *refuse(const char *cause) {
    PyErr_SetString(PyExc_ValueError, cause);
    return NULL;
}

/* Memory that stays valid during a call, because the caller holds the array. */
typedef struct { void *data; Size count; } Array;

/* The front of numpy's array interface. Python 3.10's stable ABI lacks the buffer protocol. */
typedef struct {
    int two, dimensions;
    char kind;
    int itemsize, flags;
    Py_intptr_t *shape, *strides;
    void *data;
} Interface;

enum { CONTIGUOUS = 0x1, NATIVE_ORDER = 0x200, WRITABLE = 0x400 };

extern PyObject *interface_name;

/* With no `kind`, an array of any type counts as its bytes. */
static inline int borrow(PyObject *object, Array *array, char kind, Size itemsize, int flags) {
    PyObject *capsule = PyObject_GetAttr(object, interface_name);
    if (!capsule) return 0;
    const Interface *view = PyCapsule_GetPointer(capsule, NULL);
    flags |= CONTIGUOUS | NATIVE_ORDER;
    int fits = view && view->dimensions == 1 && (view->flags & flags) == flags &&
               (!kind || (view->kind == kind && view->itemsize == itemsize));
    if (fits) *array = (Array){view->data, view->shape[0] * view->itemsize / itemsize};
    else PyErr_SetString(PyExc_TypeError, "an array has the wrong type or shape, or is read-only");
    Py_DECREF(capsule);
    return fits;
}

static inline int floats(PyObject *object, void *array) {
    return borrow(object, array, 'f', 4, WRITABLE);
}

static inline int floats_or_none(PyObject *object, void *array) {
    *(Array *)array = (Array){NULL, 0};
    return object == Py_None || floats(object, array);
}

static inline int integers(PyObject *object, void *array) {
    return borrow(object, array, 'i', 8, 0);
}

static inline int bytes(PyObject *object, void *array) { return borrow(object, array, 0, 1, 0); }

static inline int add_up_to(Array sizes, Size count) {
    for (Size i = 0; i < sizes.count; i++) {
        const int64_t size = ((int64_t *)sizes.data)[i];
        if (size < 1 || size > count) return 0;
        count -= size;
    }
    return count == 0;
}

/* One step for a whole vector or one for each of its pieces, read from front to back. */
typedef struct { Array values, sizes; double step; Size next, end; } Steps;

static inline int step_or_steps(PyObject *object, void *address) {
    Steps *steps = memset(address, 0, sizeof(Steps));
    if (PyTuple_Check(object)) {
        return PyArg_ParseTuple(object, "O&O&", floats, &steps->values, integers, &steps->sizes);
    }
    steps->end = PY_SSIZE_T_MAX;
    return PyArg_Parse(object, "d", &steps->step);
}

static inline int covers(Steps steps, Size count) {
    return steps.end || (steps.values.count == steps.sizes.count && add_up_to(steps.sizes, count));
}

/* Sets `step` to that of `position`. Returns where that step ends, or `stop` if that is sooner. */
static inline Size seek(Steps *steps, Size position, Size stop) {
    for (; steps->end <= position; steps->next++) {
        steps->step = ((float *)steps->values.data)[steps->next];
        steps->end += ((int64_t *)steps->sizes.data)[steps->next];
    }
    return smaller(steps->end, stop);
}

/* Runs of float32 values that together form one vector. The kernel frees `items`. */
typedef struct { Array *items; Size length, count; } Pieces;

static inline int gather(PyObject *list, Pieces *all, int (*convert)(PyObject *, void *)) {
    if (list == NULL) { /* a later argument was refused */
        free(all->items);
        return 1;
    }
    if ((all->length = PyList_Size(list)) < 0) return 0;
    if (!(all->items = calloc(all->length + 1, sizeof(Array)))) return PyErr_NoMemory(), 0;
    all->count = 0;
    for (Size i = 0; i < all->length; all->count += all->items[i++].count) {
        if (!convert(PyList_GetItem(list, i), &all->items[i])) return free(all->items), 0;
    }
    return Py_CLEANUP_SUPPORTED;
}
