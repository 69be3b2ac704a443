/* The kernels are called through ctypes; this empty module only lets Python find the library. */
#include <Python.h>

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "kernels", .m_size = -1};
PyMODINIT_FUNC MODULE_INIT(void) { return PyModule_Create(&module); }

/* The widest vectors that this processor and its system can use, in bits. */
int64_t widest_vectors(void) {
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 128;
    const int has_512 = __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq");
    return has_512 && __builtin_cpu_supports("avx512vl") ? 512 : 256;
#else
    return 128;
#endif
}
