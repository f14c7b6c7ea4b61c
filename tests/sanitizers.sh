#!/usr/bin/env bash
# The kernels under AddressSanitizer and UBSan, at the widest level that this processor runs, and the
# thread pool under ThreadSanitizer. Usage: sanitizers.sh VENV_BIN; LEVELS overrides the levels.
set -euo pipefail
export PATH="$1:$PATH"
root=$(cd "$(dirname "$0")/.." && pwd)
work=$root/build/sanitized
mkdir -p "$work"

c++ -std=c++17 -O1 -g -fsanitize=thread -pthread -I"$root/kernels/cpu" \
    "$root/tests/pool_race.cpp" "$root/kernels/cpu/base/pool.cpp" -o "$work/pool_race"
# ThreadSanitizer cannot map its shadow under the widest address randomisation.
setarch "$(uname -m)" -R "$work/pool_race"

levels=baseline
if grep -qw avx2 /proc/cpuinfo; then levels=avx2; fi
if grep -qw avx512bw /proc/cpuinfo; then levels=avx512; fi
# Checks by call, and no optimiser to speak of, keep the unrolled loops quick to compile.
flags="-Og -fsanitize=address,undefined -fno-sanitize=vptr,null -fno-sanitize-recover=all"
flags+=" -fno-sanitize-address-use-after-scope --param=asan-instrumentation-with-call-threshold=0"
cmake -S "$root" -B "$work/cmake" -G Ninja -DCMAKE_BUILD_TYPE=None -DGPUFILT_REQUIRE_CPU=ON \
    -DGPUFILT_LEVELS="${LEVELS:-$levels}" -DGPUFILT_FLAGS="$flags" \
    -DPython_EXECUTABLE="$1/python" -Dnanobind_DIR="$(python -m nanobind --cmake_dir)" >/dev/null
cmake --build "$work/cmake" -j "$(nproc)" | tail -n 20

rm -rf "$work/tree" && mkdir "$work/tree"
cp -r "$root/gpufilt" "$root/tests" "$root/pyproject.toml" "$work/tree"
cmake --install "$work/cmake" --prefix "$work/tree" >/dev/null
cd "$work/tree"
# Python keeps memory until it exits, so leaks are left to the test that watches memory grow.
LD_PRELOAD="$(c++ -print-file-name=libasan.so) $(c++ -print-file-name=libstdc++.so)" \
    ASAN_OPTIONS=detect_leaks=0 GPUFILT_TEST_ENGINES=cpu \
    python -m pytest -q -n "$(nproc)" --capture=sys -k "cpu- and not number_of_threads" \
    tests/test_{properties,values,cpu,cpu_methods,shortcuts,order,morphology,derivatives,graphs,ufuncs}.py \
    tests/test_{statistics,edge_preserving,regions,histograms,keywords,flat,chroma,streaming,resampling}.py
