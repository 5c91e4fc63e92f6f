/* The module torch_dcdgd.kernels._compiled. */

#include "kernels.h"

#define FUNCTION(name) {#name, name, METH_VARARGS, NULL}

static PyMethodDef functions[] = {
    FUNCTION(all_finite),
    FUNCTION(subtract),
    FUNCTION(advance),
    FUNCTION(rounding_noise),
    FUNCTION(round_to_symbols),
    FUNCTION(add_grids),
    FUNCTION(best_candidate),
    FUNCTION(find_steps),
    FUNCTION(round_to_codes),
    FUNCTION(add_codes),
    FUNCTION(pack_rice),
    FUNCTION(unpack_rice),
    {NULL, NULL, 0, NULL},
};

PyObject *interface_name;

static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_compiled", .m_methods = functions};

PyMODINIT_FUNC PyInit__compiled(void) {
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) {
        PyErr_SetString(PyExc_ImportError, "The kernels need a processor with AVX2 and FMA.");
        return NULL;
    }
#endif
    interface_name = PyUnicode_InternFromString("__array_struct__");
    return interface_name ? PyModule_Create(&module) : NULL;
}
