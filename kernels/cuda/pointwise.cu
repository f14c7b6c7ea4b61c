// Pointwise work that no neighbouring kernel could take. All of it is in the generated `store`.

extern "C" __global__ void __launch_bounds__(THREADS, 2) pointwise(TARGET_PARAMETERS, Index count) {
    OPEN_TARGET;
    const Index at = Index(blockIdx.x) * THREADS + threadIdx.x;
    if (at < count) store(out, at, 0);
}
