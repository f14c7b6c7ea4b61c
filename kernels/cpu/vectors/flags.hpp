// The processor's floating-point flags and modes, for this thread.
#pragma once

#include <cfenv>

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace gpufilt {

constexpr int kOverflow = FE_OVERFLOW, kUnderflow = FE_UNDERFLOW, kInvalid = FE_INVALID;

#if defined(__x86_64__)
// The C library minds the x87 unit too, which takes many times as long. No kernel uses that.
static_assert(kOverflow == _MM_EXCEPT_OVERFLOW && kUnderflow == _MM_EXCEPT_UNDERFLOW && kInvalid == _MM_EXCEPT_INVALID);

inline int raised_flags(int flags) { return int(_mm_getcsr()) & flags; }
inline void clear_flags(int flags) { _mm_setcsr(_mm_getcsr() & ~unsigned(flags)); }

// While it lives, results round to nearest and keep their subnormals, whatever another library has set.
class DefaultModes {
public:
    DefaultModes() { _mm_setcsr(_MM_MASK_MASK); }
    ~DefaultModes() { _mm_setcsr(earlier_); }

private:
    const unsigned earlier_ = _mm_getcsr();
};
#else
inline int raised_flags(int flags) { return std::fetestexcept(flags); }
inline void clear_flags(int flags) { std::feclearexcept(flags); }

class DefaultModes {
public:
    DefaultModes() {
        std::fegetenv(&earlier_);
        std::fesetenv(FE_DFL_ENV);
    }
    ~DefaultModes() { std::fesetenv(&earlier_); }

private:
    std::fenv_t earlier_;
};
#endif

}  // namespace gpufilt
