// Large correlations in any number of dimensions, by overlap-save. A block of the image, laid out row after
// row, is one sequence, and so is the mask in a block of that shape. Two real blocks travel as one complex one.
#include <cmath>

#include "base/kernels.hpp"
#include "linear/dense.hpp"
#include "linear/transform.hpp"
#include "rows/rows.hpp"

namespace gpufilt {
namespace {

template <class T> class FourierFilter {
public:
    using Value = typename Correlator<T>::Value;
    static constexpr int lanes = kLanes<T>;

    FourierFilter(const Frame& frame, const double* weights, double offset, const FourierBlock& block)
        : deep(frame, block.planes - frame.window_planes() + 1), rows(block.rows - frame.y.size + 1),
          pixels(block.pixels - frame.x.size + 1), frame_(frame), block_(block), offset_(T(offset)),
          correlator_(block.points / lanes, frame.x.size == 1), direct_(dense_in<T>(frame, weights, offset)) {
        for (i64 plane = 0; plane < frame.window_planes(); ++plane)
            for (i64 y = 0; y < frame.y.size; ++y) {
                Value* const row = correlator_.mask() + (plane * block.rows + y) * block.pixels / lanes;
                if (frame.x.size == 1) row->re = splat(T(*weights++));
                else
                    for (i64 x = 0; x < frame.x.size; ++x) row[x / lanes].re[x % lanes] = T(*weights++);
            }
        correlator_.transform_mask();
    }

    void filter(const Tile& tile) const {
        const auto [front, depth] = deep.planes_of(tile.plane);
        const i64 channels = frame_.channels, height = frame_.y.span(round_up(tile.rows, rows));
        const Rows<T> image(deep.window_planes() * height, frame_.x.span(round_up(tile.pixels, pixels)) * channels);
        if (!read(tile, image, height)) {
            for (i64 plane = front; plane < front + depth; ++plane)
                filter_bands(*direct_.start({plane, tile.y, tile.rows, tile.x, tile.pixels}), tile.rows);
            return;
        }
        // A block's results replace its first inputs, which no later block needs.
        std::vector<T*> starts;
        for (i64 y = 0; y < tile.rows; y += rows)
            for (i64 x = 0; x < tile.pixels; x += pixels)
                for (i64 channel = 0; channel < channels; ++channel)
                    starts.push_back(image[y] + x * channels + channel);
        const Rows<T> memory(1, 2 * block_.points), spare(2, block_.pixels);
        Value* const data = reinterpret_cast<Value*>(memory[0]);
        const i64 vectors = block_.pixels / lanes, used = deep.window_planes() * block_.rows * vectors;
        Vec<T> lane;
        for (int i = 0; i < lanes; ++i) lane[i] = T(i);
        for (std::size_t first = 0; first < starts.size(); first += 2) {
            const int count = first + 1 < starts.size() ? 2 : 1;
            const auto row_of = [&](int part, i64 plane, i64 y) {
                return starts[first + part] + (plane * height + y) * image.pitch();
            };
            for (i64 plane = 0; plane < deep.window_planes(); ++plane)
                for (i64 y = 0; y < block_.rows; ++y) {
                    const T* from[] = {row_of(0, plane, y), row_of(count - 1, plane, y)};
                    for (int part = 0; channels > 1 && part < 2; ++part)
                        copy_channel(std::exchange(from[part], spare[part]), channels, spare[part], 1, block_.pixels);
                    Value* const to = data + (plane * block_.rows + y) * vectors;
                    for (i64 v = 0; v < vectors; ++v) to[v] = {load(from[0] + v * lanes), load(from[1] + v * lanes)};
                }
            std::fill(data + used, data + correlator_.vectors, Value{});
            correlator_.correlate(data);
            for (i64 plane = 0; plane < depth; ++plane)
                for (i64 y = 0; y < rows; ++y) {
                    const Value* const from = data + (plane * block_.rows + y) * vectors;
                    T* const to[] = {channels == 1 ? row_of(0, plane, y) : spare[0],
                                     channels == 1 && count == 2 ? row_of(1, plane, y) : spare[1]};
                    for (i64 v = 0; v < pixels / lanes; ++v)
                        store(to[0] + v * lanes, from[v].re + offset_), store(to[1] + v * lanes, from[v].im + offset_);
                    if (const i64 x = pixels / lanes * lanes; x < pixels) {
                        const auto is_own = lane < T(pixels - x);
                        store(to[1] + x, is_own ? from[x / lanes].im + offset_ : load(to[1] + x));
                        store(to[0] + x, is_own ? from[x / lanes].re + offset_ : load(to[0] + x));
                    }
                    for (int part = 0; channels > 1 && part < count; ++part)
                        copy_channel(spare[part], 1, row_of(part, plane, y), channels, pixels);
                }
            checkpoint(128 * block_.points);
        }
        for (i64 plane = 0; plane < depth; ++plane) {
            const Writer<T> writer(frame_, {front + plane, tile.y, tile.rows, tile.x, tile.pixels}, 1, 1, 0);
            for (i64 y = 0; y < tile.rows; ++y) writer.write(y, image[plane * height + y]);
        }
    }

    const DeepFrame deep;
    const i64 rows, pixels;  // Of one block's results.

private:
    // False if the tile holds a NaN, an infinity or a value near overflow, which a transform
    // would spread over all of a block.
    bool read(const Tile& tile, const Rows<T>& image, i64 height) const {
        constexpr T limit = kHighest<T> * T(1e-14);
        Reader<T> reader(deep, tile);
        const bool may_be_wild = is_float(frame_.in_type) || !(std::fabs(frame_.fill) < limit);
        Vec<T> wild{};
        for (i64 plane = 0; plane < reader.planes(); ++plane)
            for (i64 y = 0; y < frame_.y.span(tile.rows); ++y) {
                T* const row = image[plane * height + y];
                reader.read(plane, y, row);
                for (i64 x = 0; may_be_wild && x < reader.length(); x += lanes)
                    wild = greater(load(row + x), -load(row + x)) < limit ? wild : splat(T(1));
            }
        return byte_mask(wild != 0) == 0;
    }

    const Frame& frame_;
    const FourierBlock block_;
    const T offset_;
    Correlator<T> correlator_;
    const Method direct_;
};

}  // namespace

int dense_fourier(const Frame& frame, const double* weights, double offset, bool precise, const FourierBlock& block) {
    return with_real_type(precise, [&](auto real) {
        const FourierFilter<decltype(real)> filter(frame, weights, offset, block);
        // An even number of blocks, and more of small ones.
        const i64 wanted = std::max<i64>((1 << 16) / block.points / frame.channels, 1) * (1 + frame.channels % 2);
        const i64 across = std::min(wanted, divide_up(frame.x.out_length, filter.pixels)),
                  down = across % 2 ? divide_up(wanted, across) : 1;
        return for_tiles(filter.deep, {across * filter.pixels, down * filter.rows, 128 * filter.deep.depth, true},
                         [&](const Tile& tile) { filter.filter(tile); });
    });
}

}  // namespace gpufilt
