#include "pointwise/chain.hpp"

#include <cmath>
#include <map>

#include "vectors/lanes.hpp"

namespace gpufilt {

// A comparison leaves a mask of whole lanes. `reversed` codes take the accumulator as their second operand.
enum class Chain::Code : u8 {
    load,
    load_bool,
    load_u8,
    load_u16,
    load_f32,
    store,
    store_bool,
    store_u8,
    store_u16,
    store_f32,
    store_result,
    add,
    subtract,
    subtract_reversed,
    multiply,
    divide,
    divide_reversed,
    minimum,
    maximum,
    less,
    less_reversed,
    less_equal,
    less_equal_reversed,
    equal,
    not_equal,
    square,
    negative,
    absolute,
    sqrt,
    where,
    subtract_and_multiply,
    store_and_load,
    multiply_and_add,
    add_product,
    subtract_product,
};

Type Chain::type_for(const std::string& name, Type operand, Type result) {
    const auto is_narrow = [](Type type) { return type == Type::u8 || type == Type::u16; };
    const auto is_real = [](Type type) { return type == Type::f32 || type == Type::f64; };
    if (name == "cast" && is_real(operand) && is_real(result) && operand != result) return Type::f64;
    if (name == "cast" && is_narrow(operand) && result == Type::f32) return Type::f32;
    if (name == "convert" && operand == Type::f32 && is_narrow(result)) return Type::f32;
    for (const char* known : {"add", "subtract", "multiply", "divide", "minimum", "maximum", "less", "less_equal",
                              "equal", "not_equal", "negative", "absolute", "sqrt", "where"})
        if (name == known && is_real(operand)) return operand;
    return Type::boolean;
}

Chain::Chain(Type type, const std::vector<Link>& links, const std::vector<CellKind>& cells) : type_(type) {
    static const std::map<std::string, std::pair<Code, Code>> codes{
        {"add", {Code::add, Code::add}},
        {"subtract", {Code::subtract, Code::subtract_reversed}},
        {"multiply", {Code::multiply, Code::multiply}},
        {"divide", {Code::divide, Code::divide_reversed}},
        {"minimum", {Code::minimum, Code::minimum}},
        {"maximum", {Code::maximum, Code::maximum}},
        {"less", {Code::less, Code::less_reversed}},
        {"less_equal", {Code::less_equal, Code::less_equal_reversed}},
        {"equal", {Code::equal, Code::equal}},
        {"not_equal", {Code::not_equal, Code::not_equal}},
        {"negative", {Code::negative, {}}},
        {"absolute", {Code::absolute, {}}},
        {"sqrt", {Code::sqrt, {}}}};
    std::map<std::size_t, std::size_t> last_readers;
    for (std::size_t index = 0; index < links.size(); ++index)
        for (const std::size_t operand : links[index].operands) last_readers[operand] = index;
    std::map<std::size_t, u32> spared;
    std::vector<u32> free;
    const auto in_cell = [&](std::size_t cell) {
        const bool is_known = std::any_of(moving_.begin(), moving_.end(), [&](Moving own) { return own.cell == cell; });
        if (!cells[cell].is_uniform && !is_known) moving_.push_back({u32(cell), u32(size_of(cells[cell].type))});
        return u32(cell);
    };
    const auto place_of = [&](std::size_t cell) { return spared.count(cell) ? spared[cell] : in_cell(cell); };
    const auto emit = [&](Code code, u32 first = 0, u32 second = 0) { operations_.push_back({code, first, second}); };
    const auto by_type = [&](Code plain, std::size_t cell) {
        const Type own = cells[cell].type;
        return Code(int(plain) + (own == type            ? 0
                                  : own == Type::boolean ? 1
                                  : own == Type::u8      ? 2
                                  : own == Type::u16     ? 3
                                                         : 4));
    };
    std::size_t held = cells.size();  // What the accumulator is.
    for (std::size_t index = 0; index < links.size(); ++index) {
        const auto& [name, result, operands] = links[index];
        const bool is_where = name == "where", is_binary = operands.size() == 2;
        const bool is_square = is_binary && name == "multiply" && operands[0] == operands[1];
        const bool is_reversed = is_binary && held == operands[1] && held != operands[0];
        const std::size_t taken = operands[is_reversed];
        // The accumulator goes to spare memory unless this instruction is the last to need it, and takes it from there.
        const bool is_needed = last_readers.count(held) && last_readers[held] >= index &&
                               (last_readers[held] > index || held != taken ||
                                (std::count(operands.begin(), operands.end(), held) > 1 && !is_square));
        if (is_needed) {
            if (free.empty()) free.push_back(u32(cells.size() + spares_++));
            emit(Code::store, spared[held] = free.back());
            free.pop_back();
        }
        if (held != taken) emit(spared.count(taken) ? Code::load : by_type(Code::load, taken), place_of(taken));
        if (is_where) emit(Code::where, place_of(operands[1]), place_of(operands[2]));
        else if (is_square) emit(Code::square);
        else if (is_binary)
            emit(is_reversed ? codes.at(name).second : codes.at(name).first, place_of(operands[!is_reversed]));
        else if (codes.count(name)) emit(codes.at(name).first);
        fuse_last(is_binary && last_readers[operands[!is_reversed]] == index && spared.count(operands[!is_reversed]));
        for (const std::size_t operand : operands)
            if (last_readers[operand] == index && spared.count(operand))
                free.push_back(spared[operand]), spared.erase(operand);
        // After a narrowing the accumulator is not the result, which is then read back from its cell.
        const bool narrows = cells[result].type != type && cells[result].type != Type::boolean;
        if (cells[result].is_port && cells[result].type == type) emit(Code::store_result, in_cell(result));
        else if (cells[result].is_read_later || narrows) emit(by_type(Code::store, result), in_cell(result));
        if (cells[result].is_read_later) aligned_cell_ = u32(result);
        needs_own_cells_ |= narrows && !cells[result].is_read_later;
        held = narrows ? cells.size() : result;
    }
    for (auto operation = operations_.begin(); operation + 1 < operations_.end(); ++operation)
        if (operation[0].code == Code::store && operation[1].code == Code::load) {
            *operation = {Code::store_and_load, operation[0].first, operation[1].first};
            operations_.erase(operation + 1);
        }
}

// Each operation costs a dispatch, so common runs of them become one. Every product is still rounded.
void Chain::fuse_last(bool frees_its_operand) {
    const auto ends_with = [&](std::initializer_list<Code> codes) {
        return operations_.size() >= codes.size() &&
               std::equal(codes.begin(), codes.end(), operations_.end() - codes.size(),
                          [](Code code, const Operation& operation) { return operation.code == code; });
    };
    const auto back = [&](int steps) { return operations_.end()[-steps].first; };
    const auto replace = [&](int count, Operation fused) {
        operations_.resize(operations_.size() - count);
        operations_.push_back(fused);
    };
    const bool adds = ends_with({Code::store, Code::load, Code::multiply, Code::add});
    if ((adds || ends_with({Code::store, Code::load, Code::multiply, Code::subtract_reversed})) && frees_its_operand) {
        const u32 spare = back(1);
        if (back(4) == spare && back(3) != spare && back(2) != spare)
            return replace(4, {adds ? Code::add_product : Code::subtract_product, back(3), back(2)});
    }
    if (ends_with({Code::subtract, Code::multiply})) replace(2, {Code::subtract_and_multiply, back(2), back(1)});
    else if (ends_with({Code::multiply, Code::add})) replace(2, {Code::multiply_and_add, back(2), back(1)});
}

template <class T, int Vectors> ALWAYS_INLINE void Chain::interpret(char* const* cells, i64 ahead_bytes) const {
    using V = Vec<T>;
    using Mask = decltype(V{} < V{});
    constexpr int lanes = kLanes<T>;
    constexpr bool is_single = sizeof(T) == 4;
    using Singles = typename VectorOf<float, 4 * lanes>::unaligned;
    V held[Vectors];
    unrolled<Vectors>([&](int v) INLINED { held[v] = V{}; });
    for (const Operation *operation = operations_.data(), *end = operation + operations_.size(); operation < end;
         ++operation) {
        char* const at = cells[operation->first];
        T* const other = reinterpret_cast<T*>(at);
        u8* const bytes = reinterpret_cast<u8*>(at);
#define EACH(expression)                          \
    unrolled<Vectors>([&](int v) INLINED {        \
        [[maybe_unused]] const V a = held[v];     \
        [[maybe_unused]] const int i = v * lanes; \
        held[v] = V(expression);                  \
    });                                           \
    break;
#define B load(other + i)
#define C load(reinterpret_cast<const T*>(cells[operation->second]) + i)
        switch (operation->code) {
            case Code::load: EACH(B)
            case Code::add: EACH(a + B)
            case Code::subtract: EACH(a - B)
            case Code::subtract_reversed: EACH(B - a)
            case Code::multiply: EACH(a * B)
            case Code::divide: EACH(a / B)
            case Code::divide_reversed: EACH(B / a)
            case Code::minimum: EACH(a != a ? a : lesser(a, B))
            case Code::maximum: EACH(a != a ? a : greater(a, B))
            case Code::less: EACH(a < B)
            case Code::less_reversed: EACH(B < a)
            case Code::less_equal: EACH(a <= B)
            case Code::less_equal_reversed: EACH(B <= a)
            case Code::equal: EACH(a == B)
            case Code::not_equal: EACH(a != B)
            case Code::square: EACH(a * a)
            case Code::negative: EACH(-a)
            case Code::absolute: EACH(Mask(a) & ~Mask(-V{}))
            case Code::sqrt: EACH(square_root<T>(a))
            case Code::where: EACH((Mask(a) & Mask(B)) | (~Mask(a) & Mask(C)))
            case Code::subtract_and_multiply: EACH((a - B) * C)
            case Code::multiply_and_add: EACH(in_register(a * B) + C)
            case Code::add_product: EACH(a + in_register(B * C))
            case Code::subtract_product: EACH(a - in_register(B * C))
            case Code::store_and_load: {
                const T* const next = reinterpret_cast<const T*>(cells[operation->second]);
                unrolled<Vectors>([&](int v) INLINED { store(other + v * lanes, held[v]); });
                EACH(load(next + i))
            }
            case Code::store: unrolled<Vectors>([&](int v) INLINED { store(other + v * lanes, held[v]); }); break;
            case Code::store_result:
                unrolled<Vectors>([&](int v) INLINED { store(other + v * lanes, held[v]); });
                if (ahead_bytes)
                    unrolled<Vectors * kVectorBytes / kCacheLine>(
                        [&](int line) INLINED { fetch_for_writing(at, ahead_bytes + line * kCacheLine); });
                break;
            case Code::load_bool: EACH(mask_from<T>(bytes + i))
            case Code::store_bool:
                unrolled<Vectors>([&](int v) INLINED { store_mask<T>(bytes + v * lanes, held[v]); });
                break;
            case Code::load_u8:
                if constexpr (is_single) {
                    EACH(as_reals<T>(load_widened(bytes + i)))
                }
                break;
            case Code::load_u16:
                if constexpr (is_single) {
                    EACH(as_reals<T>(load_widened(reinterpret_cast<u16*>(at) + i)))
                }
                break;
            case Code::load_f32:
                if constexpr (!is_single) {
                    EACH(as_reals<T>(Vec<float, 4 * lanes>(*reinterpret_cast<Singles*>(at + 4 * i))))
                }
                break;
            case Code::store_u8:
                if constexpr (is_single)
                    unrolled<Vectors / 4>([&](int v) INLINED { store_rounded(bytes + 4 * v * lanes, held + 4 * v); });
                break;
            case Code::store_u16:
                if constexpr (is_single)
                    unrolled<Vectors / 4>([&](int v) INLINED {
                        store_rounded(reinterpret_cast<u16*>(at) + 4 * v * lanes, held + 4 * v);
                    });
                break;
            case Code::store_f32:
                unrolled<Vectors>([&](int v) INLINED {
                    *reinterpret_cast<Singles*>(at + 4 * v * lanes) =
                        __builtin_convertvector(held[v], Vec<float, 4 * lanes>);
                });
                break;
            default: __builtin_unreachable();
        }
#undef C
#undef B
#undef EACH
    }
}

template <class T> void Chain::run_blocks(char** cells, i64 count, i64 ahead_bytes) const {
    constexpr i64 long_block = kLongVectors * kLanes<T>, short_block = kShortVectors * kLanes<T>;
    // A store that spans two cache lines takes twice as long, so long blocks start after a short one.
    const i64 past = std::uintptr_t(cells[aligned_cell_]) % kVectorBytes / sizeof(T);
    i64 position = 0;
    const auto move_to = [&](i64 x) INLINED {
        for (const auto [cell, element_bytes] : moving_) cells[cell] += (x - position) * element_bytes;
        position = x;
    };
    bool is_aligning = past && count >= 3 * long_block;
    for (i64 done = 0; done < count;) {
        // Blocks overlap at the end of the row. A long one takes no more time than three short ones.
        if (!is_aligning && count >= long_block && count - done > 2 * short_block) {
            move_to(std::min(done, count - long_block));
            interpret<T, kLongVectors>(cells, ahead_bytes);
            done = position + long_block;
        } else {
            move_to(std::min(done, count - short_block));
            interpret<T, kShortVectors>(cells, ahead_bytes);
            done = position + short_block - (std::exchange(is_aligning, false) ? past : 0);
        }
    }
    move_to(0);
}

void Chain::run(char** cells, i64 count, i64 ahead_bytes) const {
    if (type_ == Type::f32) run_blocks<float>(cells, count, ahead_bytes);
    else run_blocks<double>(cells, count, ahead_bytes);
}

}  // namespace gpufilt
