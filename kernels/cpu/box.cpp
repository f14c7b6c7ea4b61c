// Mean, minimum and maximum over a box. Nothing is ever subtracted, so a sum cannot drift and a
// NaN reaches only its own windows.
#include "kernels.hpp"
#include "reduce.hpp"
#include "rows.hpp"

namespace gpufilt {
namespace {

constexpr i64 kDirectRows = 5;

// Along a row: spans of 4, 16, 64... pixels are built from each other and cover the window.
template <class Op, class T> class Across {
public:
    Across(const Frame& frame, i64 length) : channels_(frame.channels), length_(length), spans_(levels(frame.x.size), length) {
        const i64 size = frame.x.size, top = levels(size);
        i64 covered = 0;
        for (i64 level = top; level >= 0; --level) {
            const i64 span = i64(1) << 2 * level;
            for (; covered + span <= size; covered += span) pieces_.push_back({level, covered});
            // Extremes may count a pixel twice, so one overlapping span finishes them.
            if (!std::is_same_v<Op, Add> && covered < size) pieces_.push_back({level, size - span}), covered = size;
        }
        pointers_.resize(pieces_.size());
    }

    void reduce(const T* row, T* out, i64 out_length) {
        const auto level_row = [&](i64 level) { return level ? spans_[level - 1] : row; };
        for (i64 level = 0; level < pieces_[0].level; ++level) {
            const i64 step = channels_ << 2 * level;
            const T* from = level_row(level);
            const T* quarters[] = {from, from + step, from + 2 * step, from + 3 * step};
            reduce_rows<Op>(quarters, 4, spans_[level], length_ - 4 * step + channels_);
        }
        for (std::size_t i = 0; i < pieces_.size(); ++i) pointers_[i] = level_row(pieces_[i].level) + pieces_[i].x * channels_;
        reduce_rows<Op>(pointers_.data(), i64(pointers_.size()), out, out_length);
    }

private:
    struct Piece {
        i64 level, x;
    };

    // One more level costs about six loads, so it must save more than that.
    static i64 levels(i64 size) { return size < 9 ? 0 : 1 + levels(size / 4); }

    const i64 channels_, length_;
    Rows<T> spans_;
    std::vector<Piece> pieces_;
    std::vector<const T*> pointers_;
};

// Down the columns, by van Herk's method: the suffix of one block of rows joins the prefix of
// the next. Tiles start on block boundaries, so sums do not depend on the tiling.
template <class Op, class T, class Emit> void reduce_down(const Frame& frame, const Tile& tile, T nan, Emit&& emit) {
    const i64 size = frame.y.size;
    if (size <= kDirectRows) {
        Ring<T> ring(frame, tile, size, nan);
        Rows<T> out(1, ring.reader.length());
        for (i64 y = 0; y < tile.rows; ++y) {
            ring.advance(y, size);
            if (size > 1) reduce_rows<Op, T>(ring.rows(), size, out[0], ring.reader.length());
            emit(y, size > 1 ? out[0] : ring.rows()[0]);
        }
        return;
    }
    Reader<T> reader(frame, tile, nan);
    const i64 length = reader.length();
    Rows<T> block(size, length), scratch(2, length);
    T *prefix = scratch[0], *out = scratch[1];
    for (i64 i = 0; i < size - 1; ++i) reader.read(0, i, block[i]);
    for (i64 y = 0; y < tile.rows; y += size) {
        reader.read(0, y + size - 1, block[size - 1]);
        for (i64 i = size - 2; i >= 0; --i) reduce_pair<Op>(block[i], block[i + 1], block[i], length);
        emit(y, block[0]);
        for (i64 i = 1; i < size && y + i < tile.rows; ++i) {
            T* entering = block[i - 1];
            const T *suffix = block[i], *so_far = i == 2 ? block[0] : prefix;
            reader.read(0, y + size + i - 1, entering);
            if (i == 1) {
                reduce_pair<Op>(suffix, entering, out, length);
            } else {
                for (i64 x = 0; x < length; x += kLanes<T>) {
                    const Vec<T> extended = Op::apply(load(so_far + x), load(entering + x));
                    store(prefix + x, extended);
                    store(out + x, Op::apply(extended, load(suffix + x)));
                }
            }
            emit(y + i, out);
        }
    }
}

template <class Op, class T, class Finish> int filter_box(const Frame& frame, T nan, Finish&& finish) {
    const i64 cost = 4 * i64(sizeof(T));
    return for_tiles(frame, {strip_pixels(frame, frame.y.size + 4, sizeof(T)), frame.y.size, cost}, [&](const Tile& tile) {
        Across<Op, T> across(frame, frame.x.span(tile.pixels) * frame.channels);
        const Writer<T> writer(frame, tile, cost);
        reduce_down<Op>(frame, tile, nan, [&](i64 y, const T* row) {
            across.reduce(row, writer.line(y), writer.length);
            finish(tile, y, writer.line(y), writer.length);
            writer.commit(y);
        });
    });
}

}  // namespace

int box_mean(const Frame& frame, double offset, bool precise) {
    return with_real_type(precise, [&](auto real) {
        using T = decltype(real);
        const bool shrink = frame.border == Border::shrink;
        return filter_box<Add>(frame, T(0), [&](const Tile& tile, i64 y, T* __restrict sums, i64 length) {
            const i64 rows = shrink ? frame.y.inside(tile.y + y) : frame.y.size, channels = frame.channels;
            const auto divide = [&](i64 begin, i64 end, i64 count) {
                // An odd count leaves no tie for an integer result to round, so a product will do.
                const T divisor = T(count), reciprocal = 1 / divisor, shift = T(offset);
                if (count % 2 && !is_float(frame.out_type)) for (i64 x = begin; x < end; ++x) sums[x] = sums[x] * reciprocal + shift;
                else for (i64 x = begin; x < end; ++x) sums[x] = sums[x] / divisor + shift;
            };
            i64 begin = 0, end = length / channels;
            for (; shrink && begin < end && frame.x.inside(tile.x + begin) < frame.x.size; ++begin)
                divide(begin * channels, (begin + 1) * channels, rows * frame.x.inside(tile.x + begin));
            for (; shrink && begin < end && frame.x.inside(tile.x + end - 1) < frame.x.size; --end)
                divide((end - 1) * channels, end * channels, rows * frame.x.inside(tile.x + end - 1));
            divide(begin * channels, end * channels, rows * frame.x.size);
        });
    });
}

void box_extreme(const Frame& frame, bool maximum, bool omit_nan) {
    with_extreme(frame.in_type, maximum, omit_nan, [&](auto op, auto nan) {
        filter_box<decltype(op)>(frame, nan, [](auto&&...) {});
    });
}

}  // namespace gpufilt
