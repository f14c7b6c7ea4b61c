// A tile of one channel with its halo, in the order of its values. The kernels for large ranks then
// work on places in that order, which is exact for every type.
//
// A code is an element's index in the tile, whose planes lie one below another. The sort's entries
// have a code in their low half, and in their high half as much of the key as fits. Needs ON_CHIP
// (otherwise the block has a share of a workspace), Code, Entry, Real, SHRUNK and OMIT_NAN.

constexpr Code NOWHERE = Code(~0u);  // In place of the code of what never counts.
constexpr int CODE_BITS = 8 * sizeof(Code);
constexpr int KEY_BITS = 8 * sizeof(In);
constexpr Value TOP = ~Value(0);
constexpr int RESIDENT_BLOCKS = ITEMS > 31 ? 1 : 512 / THREADS;  // Long runs need the registers.

struct Sorting {
    Divisor pitch, depth;
    Index height, width, planes, items;  // The outputs of a whole tile; entries for each thread.
    Index table_packs, workspace_packs;  // In units of 16 bytes.
    Index count, rank, centre;           // Of a full window. The last is the anchor's code less the corner's.
};

struct SortedTile {
    const Frame& frame;
    const Sorting& plan;
    const Source in;
    const Value fill;
    Index plane, channel, top, left;
    int height, width;
    Index *row_starts, *columns;
    Code *codes, *spare;  // `spare` has room for as many again.
    int numbers, filled;  // Places hold numbers, then NaN, and from `filled` on nothing.
    bool has_nan, is_cut;

    DEVICE int size() const { return (ON_CHIP ? ITEMS : plan.items) * THREADS; }
    DEVICE Index out_index(int y, int x) const {
        return ((plane * frame.y.out_length + top + y) * frame.x.out_length + left + x) * CHANNELS + channel;
    }

    // Or -1 outside the image.
    DEVICE Index source_of(Index code) const {
        const Index column = columns[plan.pitch.peel(code)], start = row_starts[code];
        return FILLS && (start | column) < 0 ? -1 : start + column;
    }

    DEVICE Value key_at(int place) const {
        if (SHRUNK && codes[place] == NOWHERE) return TOP;
        const Index at = source_of(codes[place]);
        return FILLS && at < 0 ? fill : to_value(in[at]);
    }

    // The first place whose key is greater.
    DEVICE int end_of(Value key) const {
        int end = 0;
        ROLLED for (int beyond = numbers; end < beyond;) {
            const int middle = (end + beyond) / 2;
            if (key_at(middle) <= key) end = middle + 1;
            else beyond = middle;
        }
        return end;
    }

    DEVICE Value own_key(int y, int x) const { return to_value(in[source_of(y * plan.pitch.value + x + plan.centre)]); }
    DEVICE int end_of_own(int y, int x) const { return end_of(own_key(y, x)); }

    // Gives each entry the key's bits from `shift` on. Returns the bits that vary among this thread's
    // keys, and notes their largest.
    template <bool IS_FIRST> DEVICE Value refill(Entry* entries, int shift, Value& largest) {
        const Index first = source_of(0);
        const Value reference = FILLS && first < 0 ? fill : to_value(in[first]);
        Value varying = 0;
        ROLLED for (int i = threadIdx.x; i < filled; i += IN_FLIGHT * THREADS) {
            int places[IN_FLIGHT];
            Code own[IN_FLIGHT];
            Index at[IN_FLIGHT];
            In bits[IN_FLIGHT];
            UNROLLED for (int b = 0; b < IN_FLIGHT; ++b) {
                places[b] = i + b * THREADS < filled ? i + b * THREADS : i;
                own[b] = IS_FIRST ? places[b] : entries[places[b]];
                at[b] = SHRUNK && own[b] == NOWHERE ? -1 : source_of(IS_FIRST ? places[b] : own[b]);
            }
            UNROLLED for (int b = 0; b < IN_FLIGHT; ++b) bits[b] = in[FILLS ? greater<Index>(at[b], 0) : at[b]];
            UNROLLED for (int b = 0; b < IN_FLIGHT; ++b) {
                Value key = FILLS && at[b] < 0 ? fill : to_value(bits[b]);
                if (SHRUNK && at[b] < 0) key = TOP, own[b] = NOWHERE, is_cut = true;
                else largest = greater(largest, key);
                varying |= key ^ reference;
                entries[places[b]] = Entry(key >> shift) << CODE_BITS | own[b];
            }
        }
        return varying;
    }

    DEVICE SortedTile(const Frame& f, const Sorting& p, Source source, Fill fill_bits, Index block,
                      Pack<unsigned>* workspace)
        : frame(f), plan(p), in(source), fill(fill_value(fill_bits)), plane(block / CHANNELS),
          channel(block % CHANNELS), has_nan(false), is_cut(false) {
        left = f.tiles_x.peel(plane) * p.width, top = f.tiles_y.peel(plane) * p.height;
        height = lesser(p.height, f.y.out_length - top), width = lesser(p.width, f.x.out_length - left);
        int* const totals = reinterpret_cast<int*>(shared_memory);
        Pack<unsigned>* const chip = shared_memory + THREADS / WARP / PACK;
        Pack<unsigned>* const memory = ON_CHIP ? chip : workspace + (long long)blockIdx.x * p.workspace_packs;
        row_starts = reinterpret_cast<Index*>(memory), columns = row_starts + p.planes * p.depth.value;
        Entry* entries = reinterpret_cast<Entry*>(memory + p.table_packs);
        Entry* others = ON_CHIP ? entries : entries + size();
        Code* const counters = ON_CHIP ? reinterpret_cast<Code*>(entries + size()) : reinterpret_cast<Code*>(chip);

        ROLLED for (int i = threadIdx.x; i < p.planes * p.depth.value; i += THREADS) {
            Index tap = i;
            const Index y = top + p.depth.peel(tap) - f.y.before;
            row_starts[i] = f.row_start(f.plane_start(plane, tap), y);
        }
        ROLLED for (int i = threadIdx.x; i < p.pitch.value; i += THREADS) columns[i] =
            f.column((left + i - f.x.before) * CHANNELS + channel);

        // Padding is last and has the top key, so no pass moves it.
        numbers = filled = p.planes * p.depth.value * p.pitch.value;
        for (int i = filled + threadIdx.x; i < size(); i += THREADS) entries[i] = ~Entry(0);
        __syncthreads();
        Value largest = 0, unused = 0, varying = refill<true>(entries, 0, largest);
        ROLLED for (int first_bit = 0; first_bit < KEY_BITS; first_bit += CODE_BITS) {
            if (first_bit) __syncthreads(), refill<false>(entries, first_bit, unused);
            ROLLED for (int bit = 0; bit < lesser(KEY_BITS, CODE_BITS); bit += DIGIT_BITS) {
                if (!__syncthreads_or(varying >> first_bit >> bit & (DIGITS - 1))) continue;
                sort_by_digit(entries, others, p.items, CODE_BITS + bit, counters, totals);
                Entry* const sorted = others;
                others = entries, entries = sorted;
            }
        }
        has_nan = IN_IS_FLOAT && __syncthreads_or(largest == TOP);
        is_cut = __syncthreads_or(is_cut) && SHRUNK;

        codes = reinterpret_cast<Code*>(others), spare = codes + size();
#if ON_CHIP
        Code kept[ITEMS];
        UNROLLED for (int i = 0; i < ITEMS; ++i) kept[i] = entries[i * THREADS + threadIdx.x];
        __syncthreads();
        UNROLLED for (int i = 0; i < ITEMS; ++i) codes[i * THREADS + threadIdx.x] = kept[i];
#else
        for (int i = threadIdx.x; i < size(); i += THREADS) codes[i] = entries[i];
#endif
        __syncthreads();
        if (has_nan) numbers = end_of(TOP - 1);
    }

    // Whether a window with so many numbers and NaN has a result that no search is needed for.
    DEVICE static bool is_decided(int count, int nans) { return count == 0 || (nans > 0 && !OMIT_NAN); }

    DEVICE int rank_among(int count, const int* __restrict__ ranks) const {
        return SHRUNK || OMIT_NAN ? ranks[count] : plan.rank;
    }

    // `found` is the rank's place or, for the pixel's own rank, the count that is at most it.
    DEVICE void store(Target out, int y, int x, int count, int nans, int found, Real scale) const {
        Out result;
        if (OPERATION == PIXEL_RANK) {
            const bool is_nan = nans > 0 || (IN_IS_FLOAT && own_key(y, x) == TOP);
            result = from_real(is_nan ? Real(__uint_as_float(0x7fc00000)) : count ? found * scale / count : 0);
        } else {
            result = from_value(!is_decided(count, nans) ? key_at(found) : nans > 0 || OMIT_NAN ? TOP : fill);
        }
        out.take(out_index(y, x), result);
    }
};
