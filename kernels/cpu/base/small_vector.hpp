// A vector that needs no memory of its own for the few axes that most arrays have.
#pragma once

#include <algorithm>
#include <array>
#include <initializer_list>
#include <memory>

namespace gpufilt {

template <class T> class SmallVector {
public:
    SmallVector() = default;
    explicit SmallVector(std::size_t size) : size_(size) {
        if (size > few_.size()) std::fill_n(resized(size), size, T{});
    }
    SmallVector(const T* first, std::size_t size) { std::copy_n(first, size, resized(size)); }
    SmallVector(std::initializer_list<T> items) : SmallVector(items.begin(), items.size()) {}
    SmallVector(const SmallVector& other) { *this = other; }

    SmallVector& operator=(const SmallVector& other) {
        if (!more_ && !other.more_) size_ = other.size_, few_ = other.few_;
        else if (this != &other) std::copy_n(other.begin(), other.size_, resized(other.size_));
        return *this;
    }

    std::size_t size() const { return size_; }
    bool empty() const { return !size_; }
    void clear() { size_ = 0; }
    T* begin() { return more_ ? more_.get() : few_.data(); }
    const T* begin() const { return more_ ? more_.get() : few_.data(); }
    T* end() { return begin() + size_; }
    const T* end() const { return begin() + size_; }
    T& operator[](std::size_t index) { return begin()[index]; }
    const T& operator[](std::size_t index) const { return begin()[index]; }
    bool operator==(const SmallVector& other) const { return std::equal(begin(), end(), other.begin(), other.end()); }

private:
    // Without its items.
    __attribute__((noinline)) T* resized(std::size_t size) {
        more_.reset(size > few_.size() ? new T[size] : nullptr);
        size_ = size;
        return begin();
    }

    std::size_t size_ = 0;
    std::array<T, 4> few_{};
    std::unique_ptr<T[]> more_;
};

}  // namespace gpufilt
