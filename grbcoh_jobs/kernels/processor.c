#include "api.h"

int64_t widest_vectors(void) {
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 128;
    const int has_512 = __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq");
    return has_512 && __builtin_cpu_supports("avx512vl") ? 512 : 256;
#else
    return 128;
#endif
}
