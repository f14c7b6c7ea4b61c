// The named operations on vectors, from the file for this instruction set. No other folder has an intrinsic.
//
// A further instruction set is one file here, and a line below. It defines, in `gpufilt::native`, those of the
// operations in `generic.hpp` that it has a shorter way for. Each hides the generic one of its name.
#pragma once

#if defined(__AVX512F__) && GPUFILT_VECTOR_BYTES == 64
#include "vectors/avx512.hpp"
#elif defined(__AVX2__) && GPUFILT_VECTOR_BYTES == 32
#include "vectors/avx2.hpp"
#elif defined(__SSE2__) && GPUFILT_VECTOR_BYTES == 16
#include "vectors/sse2.hpp"
#else
#include "vectors/generic.hpp"
namespace gpufilt::native {
using namespace generic;
}
#endif

#ifndef GPUFILT_IS_LEAN
#define GPUFILT_IS_LEAN 0
#endif

namespace gpufilt {

using native::kHasFusedMultiply, native::kHasPermutations, native::kRegisters;

using native::in_register, native::load_groups, native::load_shifted, native::load_shorts, native::load_widened;

using native::as_reals, native::rounded, native::store_mask, native::store_packed, native::store_saturated;

using native::counted, native::exact_rest, native::other, native::square_root;

using native::high_product, native::paired_products, native::rounded_product;

using native::byte_mask, native::less_mask, native::nth_set_bit;

using native::looked_up, native::permuted, native::shuffled_bytes;

}  // namespace gpufilt
