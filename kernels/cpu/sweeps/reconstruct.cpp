// Reconstruction by sweeps forth and back (Vincent), over just the blocks of pixels whose neighbours have changed.
// A block takes from its neighbours as vectors, and then passes values along itself in the sweep's direction.
//
// Flipping some of their bits gives every type, and an erosion too, the order of a dilation.
#include <deque>

#include "sweeps/sweeps.hpp"

namespace gpufilt {
namespace {

template <class T> class Sweeper {
public:
    using Word = std::conditional_t<sizeof(T) == 4, u32, std::conditional_t<sizeof(T) == 8, u64, T>>;
    static constexpr int lanes = kLanes<T>, vectors = std::max(32 / lanes, 1), block = vectors * lanes;

    Sweeper(const std::vector<i64>& offsets, i64 length, Word flip) : offsets_(offsets), flip_(flip) {
        for (const i64 offset : offsets) {
            reach_ = std::max(reach_, std::abs(offset));
            if (std::abs(offset) == 1) passes_along_[offset < 0] = true;
            const i64 lower = (-offset - (-offset % block + block) % block) / block;
            readers_.push_back(lower), readers_.push_back(lower + (offset % block != 0));
        }
        std::sort(readers_.begin(), readers_.end());
        readers_.erase(std::unique(readers_.begin(), readers_.end()), readers_.end());
        count_ = std::max<i64>(length - 2 * reach_, 0);
    }

    static void copy_flipped(const T* from, T* to, i64 count, Word flip) {
        for (i64 x = 0; x < count; ++x) to[x] = bits_as<T>(Word(bits_as<Word>(from[x]) ^ flip));
    }

    void settle(T* values, const T* bounds) const {
        const i64 blocks = divide_up(count_, block), margin = reach_ / block + 1 + kVectorBytes;
        std::vector<u8> flags(blocks + 2 * margin);
        u8* const is_due = flags.data() + margin;
        std::fill_n(is_due, blocks, 1);
        for (bool is_forth = true;; is_forth = !is_forth) {
            const i64 changed = sweep(values, bounds, is_due, blocks, is_forth);
            if (!changed) return;
            if (changed * kBlocksPerChange < blocks) follow(values, bounds, is_due, blocks);
        }
    }

private:
    // A sweep looks at every block's flag. Along a winding path it would change only a few of them each time.
    static constexpr i64 kBlocksPerChange = 256;

    ALWAYS_INLINE bool visit(T* values, const T* bounds, i64 index, bool is_forth) const {
        const i64 first = reach_ + index * block, count = count_ - index * block;
        if (count >= block) return grow(values + first, bounds + first, is_forth);
        return grow_few(values + first, bounds + first, count);
    }

    // Visits the blocks that are due, in one direction. Returns how many changed.
    i64 sweep(T* values, const T* bounds, u8* is_due, i64 blocks, bool is_forth) const {
        i64 changed = 0;
        for (i64 done = 0; done < blocks; ++done) {
            const i64 index = is_forth ? done : blocks - 1 - done;
            if (!is_due[index]) {
                const u8* const coming = is_due + index - (is_forth ? 0 : kVectorBytes - 1);
                if (!byte_mask(load(coming) != 0)) done += kVectorBytes - 1;
                continue;
            }
            is_due[index] = 0;
            if (index % 256 == 0) checkpoint(256 * block * i64(offsets_.size()));
            if (!visit(values, bounds, index, is_forth)) continue;
            for (const i64 reader : readers_) is_due[index + reader] = 1;
            ++changed;
        }
        checkpoint(changed * block * i64(offsets_.size()) + blocks);
        return changed;
    }

    // Visits the blocks that are due from a queue, for as long as they are few.
    void follow(T* values, const T* bounds, u8* is_due, i64 blocks) const {
        std::deque<std::pair<i64, bool>> queue;
        for (i64 index = 0; index < blocks; ++index)
            if (is_due[index]) queue.emplace_back(index, true);
        const std::size_t longest = blocks / 8 + 4 * readers_.size();
        while (!queue.empty() && queue.size() < longest) {
            const auto [index, is_forth] = queue.front();
            queue.pop_front();
            is_due[index] = 0;
            checkpoint(block * i64(offsets_.size()));
            if (!visit(values, bounds, index, is_forth)) continue;
            for (const i64 reader : readers_) {
                const i64 next = index + reader;
                if (next < 0 || next >= blocks || std::exchange(is_due[next], 1)) continue;
                // Values go on as they came, and within this block they turn back.
                queue.emplace_back(next, reader ? reader > 0 : !is_forth);
            }
        }
    }

    ALWAYS_INLINE bool grow(T* values, const T* given, bool is_forth) const {
        Vec<T> best[vectors];
        T bounds[block];
        decltype(best[0] < best[0]) rises{};
        unrolled<vectors>([&](int v) INLINED { best[v] = load(values + v * lanes); });
        for (const i64 offset : offsets_)
            unrolled<vectors>([&](int v) INLINED { best[v] = greater(best[v], load(values + offset + v * lanes)); });
        unrolled<vectors>([&](int v) INLINED {
            const Vec<T> bound = Vec<T>(Vec<Word>(load(given + v * lanes)) ^ flip_);
            store(bounds + v * lanes, bound);
            rises |= (best[v] = lesser(best[v], bound)) > load(values + v * lanes);
        });
        if (!byte_mask(rises)) return false;
        unrolled<vectors>([&](int v) INLINED { store(values + v * lanes, best[v]); });
        if (!passes_along_[is_forth]) return true;
        const int step = is_forth ? 1 : -1, first = is_forth ? 0 : block - 1;
        T carried = values[first];
#pragma GCC unroll 4
        for (int i = 1, x = first + step; i < block; ++i, x += step)
            values[x] = carried = lesser(greater(carried, values[x]), bounds[x]);
        return true;
    }

    bool grow_few(T* values, const T* given, i64 count) const {
        bool rises = false;
        for (i64 x = 0; x < count; ++x) {
            T best = values[x], bound;
            copy_flipped(given + x, &bound, 1, flip_);
            for (const i64 offset : offsets_) best = greater(best, values[x + offset]);
            if ((best = lesser(best, bound)) > values[x]) values[x] = best, rises = true;
        }
        return rises;
    }

    const std::vector<i64>& offsets_;
    const Word flip_;
    std::vector<i64> readers_;  // The blocks that have neighbours in this one.
    bool passes_along_[2] = {};
    i64 reach_ = 0, count_;
};

template <class T> void reconstruct_as(const Reconstruction& given, u64 flip, const Threads& threads) {
    using Word = typename Sweeper<T>::Word;
    const Sweeper<T> sweeper(given.offsets, given.length, Word(flip));
    parallel_for(threads, given.count, [&](i64 image) {
        const i64 first = image * given.length;
        T* const values = reinterpret_cast<T*>(given.out) + first;
        sweeper.copy_flipped(reinterpret_cast<const T*>(given.marker) + first, values, given.length, Word(flip));
        sweeper.settle(values, reinterpret_cast<const T*>(given.bound) + first);
        if (flip) sweeper.copy_flipped(values, values, given.length, Word(flip));
    });
}

}  // namespace

void reconstruct(const Reconstruction& given, const Threads& threads) {
    const Type type = given.type;
    const u64 sign = u64(1) << (8 * size_of(type) - 1);
    if (is_float(type))
        return (type == Type::f32 ? reconstruct_as<float> : reconstruct_as<double>)(given, given.maximum ? 0 : sign,
                                                                                    threads);
    const bool is_signed = type == Type::i8 || type == Type::i16 || type == Type::i32 || type == Type::i64;
    with_word(size_of(type), [&](auto word) {
        reconstruct_as<decltype(word)>(given, (is_signed ? sign : 0) ^ (given.maximum ? 0 : ~u64(0)), threads);
    });
}

}  // namespace gpufilt
