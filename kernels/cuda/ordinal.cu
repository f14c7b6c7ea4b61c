// Ranks in large windows, for every type, footprint and border, with work that grows as the side.
//
// A block sorts a tile and its halo, which turns values into places. Each thread then slides down
// a column, counting its window's places in BUCKETS buckets. A rank is found by walking the
// buckets and then the one bucket that holds it.
//
// Needs BUCKETS, Count, IS_BOX, OMIT_NAN, and IN_SHARED for a tile small enough to sort on chip.

constexpr unsigned UNUSED = 0x80000000u;                               // In an element's code: it never counts.
constexpr unsigned OUTSIDE = 0xffffffffu, NOT_A_NUMBER = 0xfffffffeu;  // In place of a place.

struct Plan {
    Index tiles, columns, rows_per_thread, planes, elements, bucket_bits, x_bits, y_bits, count, edge, centre;
};

// Bitonic, in the form whose comparisons all point one way, so the count may be anything.
DEVICE void sort_tile(Value* keys, unsigned* codes, int count) {
    for (int width = 2; width < 2 * count; width *= 2)
        for (int gap = width / 2; gap > 0; gap /= 2) {
            for (int pair = threadIdx.x;; pair += THREADS) {
                const int low = 2 * pair - (pair & (gap - 1)), high = low ^ (2 * gap == width ? width - 1 : gap);
                if (low >= count) break;
                if (high >= count) continue;
                const Value a = keys[low], b = keys[high];
                if (a <= b) continue;
                const unsigned code = codes[low];
                keys[low] = b, keys[high] = a, codes[low] = codes[high], codes[high] = code;
            }
            __syncthreads();
        }
}

// `offsets` lists the footprint's `count` elements, then `edge` that enter and `edge` that leave
// when it moves down.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
    ordinal(SOURCE_PARAMETERS, TARGET_PARAMETERS, unsigned long long* workspace, const int* __restrict__ offsets,
            const unsigned char* __restrict__ footprint, const int* __restrict__ rank_for_count, Frame frame, Plan plan,
            double scale, Fill fill) {
    OPEN_SOURCE;
    OPEN_TARGET;
    Count* const counts = reinterpret_cast<Count*>(shared_memory) + threadIdx.x;
    const int elements = plan.elements, words = (elements * (sizeof(Value) + 8) + 7) / 8;
    Value* const keys = IN_SHARED ? reinterpret_cast<Value*>(shared_memory + BUCKETS * THREADS * sizeof(Count) / 8)
                                  : reinterpret_cast<Value*>(workspace + (long long)blockIdx.x * words);
    unsigned* const codes = reinterpret_cast<unsigned*>(keys + elements);
    unsigned* const places = codes + elements;

    const int columns = plan.columns, rows = THREADS / columns * plan.rows_per_thread, size_y = frame.y.size,
              size_x = frame.x.size;
    const int pitch = columns + size_x - 1, depth = rows + size_y - 1, bucket_bits = plan.bucket_bits;
    const int x_bits = plan.x_bits, y_bits = plan.y_bits;
    const auto x_of = [&](unsigned code) { return int(code & ((1u << x_bits) - 1)); };
    const auto y_of = [&](unsigned code) { return int(code >> x_bits & ((1u << y_bits) - 1)); };
    const auto plane_of = [&](unsigned code) { return int((code & ~UNUSED) >> x_bits >> y_bits); };

    for (Index tile = blockIdx.x; tile < plan.tiles; tile += gridDim.x) {
        const Index channel = tile % CHANNELS, left = tile / CHANNELS % frame.tiles_x * columns;
        const Index top = tile / CHANNELS / frame.tiles_x % frame.tiles_y * rows,
                    plane = tile / CHANNELS / frame.tiles_x / frame.tiles_y;
        const int height = lesser<Index>(rows, frame.y.out_length - top),
                  width = lesser<Index>(columns, frame.x.out_length - left);
        const int used_x = width + size_x - 1, used = (height + size_y - 1) * used_x, total = used * plan.planes;

        for (int p = 0; p < plan.planes; ++p) {
            const Index start = frame.plane_start(plane, p);
            for (int i = threadIdx.x; i < used; i += THREADS) {
                const Index y = source_index(top + i / used_x - frame.y.before, frame.y.length, frame.border);
                const Index x = source_index(left + i % used_x - frame.x.before, frame.x.length, frame.border);
                const bool outside = (start | y | x) < 0;
                keys[p * used + i] =
                    outside ? fill_value(fill) : to_value(in[start + (y * frame.x.length + x) * CHANNELS + channel]);
                codes[p * used + i] = (unsigned(p) << y_bits | i / used_x) << x_bits | i % used_x |
                                      (outside && frame.border == SHRINK ? UNUSED : 0);
            }
        }
        __syncthreads();
        sort_tile(keys, codes, total);
        for (int place = threadIdx.x; place < total; place += THREADS) {
            const unsigned code = codes[place];
            const bool is_nan = IN_IS_FLOAT && keys[place] == ~Value(0);
            places[(plane_of(code) * depth + y_of(code)) * pitch + x_of(code)] = code & UNUSED ? OUTSIDE
                                                                                 : is_nan      ? NOT_A_NUMBER
                                                                                               : place;
        }
        __syncthreads();

        const int x = threadIdx.x % columns, first_y = threadIdx.x / columns * plan.rows_per_thread;
        const int last_y = x < width ? lesser<int>(first_y + plan.rows_per_thread, height) : 0;
        int numbers = 0, nans = 0;
        const auto change = [&](const unsigned* here, const int* list, int length, int sign) {
            for (int i = 0; i < length; ++i) {
                const unsigned place = here[list[i]];
                if (place < NOT_A_NUMBER) counts[(place >> bucket_bits) * THREADS] += sign, numbers += sign;
                else if (place == NOT_A_NUMBER) nans += sign;
            }
        };
        for (int y = first_y; y < last_y; ++y) {
            const unsigned* const here = places + y * pitch + x;
            if (y == first_y) {
                for (int bucket = 0; bucket < BUCKETS; ++bucket) counts[bucket * THREADS] = 0;
                change(here, offsets, plan.count, 1);
            } else {
                change(here - pitch, offsets + plan.count + plan.edge, plan.edge, -1);
                change(here - pitch, offsets + plan.count, plan.edge, 1);
            }
            const auto is_in_window = [&](int place) {
                const unsigned code = codes[place], dy = y_of(code) - y, dx = x_of(code) - x;
                return !(code & UNUSED) && dy < unsigned(size_y) && dx < unsigned(size_x) &&
                       (IS_BOX || footprint[(plane_of(code) * size_y + dy) * size_x + dx]);
            };

            Out result;
            if (OPERATION == PIXEL_RANK) {
                const unsigned own = here[plan.centre];
                double share = __longlong_as_double(0x7ff8000000000000ll);
                if (!nans && own != NOT_A_NUMBER) {
                    int end = own + 1, below = 0;
                    for (int beyond = total; end < beyond;) {
                        const int middle = (end + beyond) / 2;
                        if (keys[middle] == keys[own]) end = middle + 1;
                        else beyond = middle;
                    }
                    for (int bucket = 0; bucket < end >> bucket_bits; ++bucket) below += counts[bucket * THREADS];
                    for (int place = end >> bucket_bits << bucket_bits; place < end; ++place)
                        below += is_in_window(place);
                    share = numbers ? below * scale / numbers : 0;
                }
                result = from_real(share);
            } else if (OMIT_NAN ? numbers == 0 : nans > 0) {
                result = from_value(~Value(0));
            } else if (numbers == 0) {
                result = from_value(fill_value(fill));
            } else {
                int rank = rank_for_count[numbers], bucket = 0;
                for (; rank >= int(counts[bucket * THREADS]); ++bucket) rank -= counts[bucket * THREADS];
                int place = bucket << bucket_bits;
                while ((rank -= is_in_window(place)) >= 0) ++place;
                result = from_value(keys[place]);
            }
            store(out, ((plane * frame.y.out_length + top + y) * frame.x.out_length + left + x) * CHANNELS + channel,
                  result);
        }
        __syncthreads();
    }
}
