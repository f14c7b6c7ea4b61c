// Conversion between stored types and the few types that kernels compute in.
//
// Arithmetic uses float or double, or 16 bits for bytes. Ranks use keys: integers of the stored width
// that sort as the values do, so that they are exact for every type and need no floating-point comparison.
#pragma once

#include "base/frame.hpp"

namespace gpufilt {

#define FOR_EACH_KEY_TYPE(X) X(u8) X(u16) X(i32) X(i64)
#define FOR_EACH_WORKING_TYPE(X) X(float) X(double) X(i16) FOR_EACH_KEY_TYPE(X)

// A key loader returns whether it met a NaN, which takes the key `nan`.
template <class T> using Loader = bool (*)(const char* from, T* to, i64 count, T nan);
template <class T> using Storer = void (*)(const T* from, char* to, i64 count);

template <class T> Loader<T> loader_for(Type type);
template <class T> Storer<T> storer_for(Type type);

// Whether `type` is stored exactly as T, so that a kernel can write it in place.
template <class T> constexpr bool is_stored_as(Type type) {
    if (std::is_same_v<T, float>) return type == Type::f32;
    if (std::is_same_v<T, double>) return type == Type::f64;
    if (std::is_same_v<T, u8>) return type == Type::u8 || type == Type::boolean;
    if (std::is_same_v<T, u16>) return type == Type::u16;
    if (std::is_same_v<T, i16>) return type == Type::i16;
    return type == (std::is_same_v<T, i32> ? Type::i32 : Type::i64);
}

// The same for reading, where a bool's byte may be any non-zero one.
template <class T> constexpr bool is_read_as(Type type) { return is_stored_as<T>(type) && type != Type::boolean; }

template <class T> constexpr T kLowest = std::numeric_limits<T>::lowest();
template <class T> constexpr T kHighest = std::numeric_limits<T>::max();

template <class F> auto with_key_type(Type type, F&& body) {
    switch (size_of(type)) {
        case 1: return body(u8{});
        case 2: return body(u16{});
        case 4: return body(i32{});
        default: return body(i64{});
    }
}

template <class T> constexpr bool kIsArithmetic = std::is_floating_point_v<T> || std::is_same_v<T, i16>;

// Calls body(Stored) if `load_as<T>` can take the type where it lies, and body(T) if not.
template <class T, class F> auto with_loaded_type(Type type, F&& body) {
    if constexpr (std::is_same_v<T, float> || sizeof(T) == 2)
        if (type == Type::u8) return body(u8{});
    if constexpr (std::is_same_v<T, float>)
        if (type == Type::u16) return body(u16{});
    if constexpr (std::is_same_v<T, double>)
        if (type == Type::f32) return body(float{});
    return body(T{});
}

template <class F> auto with_real_type(bool precise, F&& body) { return precise ? body(double{}) : body(float{}); }

}  // namespace gpufilt
