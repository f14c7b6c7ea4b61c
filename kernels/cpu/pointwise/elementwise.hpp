// The precompiled loops that pointwise programs are made of. They follow NumPy.
#pragma once

#include <string>
#include <vector>

#include "base/frame.hpp"

namespace gpufilt {

// `out` is none of the operands.
using Loop = std::function<void(void* out, const void* a, const void* b, const void* c, i64 count)>;

// Empty if there is no such loop between these types.
Loop loop_for(const std::string& name, const std::vector<Type>& operands, Type result);

}  // namespace gpufilt
