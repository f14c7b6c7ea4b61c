// A tile's cell: one Value or, if PAIRED, the keys of two pixels, which one instruction compares.

#if PAIRED
struct Cell {
    unsigned bits;
};

// Before sm_90 only half floats come in pairs. With this bit, a byte is a normal one in the same order.
constexpr unsigned HALF_BIAS = sizeof(In) == 1 ? 0x40004000 : 0;

DEVICE Cell cell_of(const Value (&keys)[2]) { return {__byte_perm(keys[0], keys[1], 0x5410) | HALF_BIAS}; }
DEVICE Value part_of(Cell cell, int part) { return In(cell.bits >> 16 * part); }

#if __CUDA_ARCH__ >= 800
#define PAIRWISE(name, instruction)                                                                                    \
    DEVICE Cell name(Cell a, Cell b) {                                                                                 \
        Cell c;                                                                                                        \
        if constexpr (HALF_BIAS != 0) asm(instruction ".f16x2 %0, %1, %2;" : "=r"(c.bits) : "r"(a.bits), "r"(b.bits)); \
        else asm(instruction ".u16x2 %0, %1, %2;" : "=r"(c.bits) : "r"(a.bits), "r"(b.bits));                          \
        return c;                                                                                                      \
    }
#else
#define PAIRWISE(name, instruction)                                                               \
    DEVICE Cell name(Cell a, Cell b) {                                                            \
        return {name(a.bits & 0xffff, b.bits & 0xffff) | name(a.bits >> 16, b.bits >> 16) << 16}; \
    }
#endif
PAIRWISE(lesser, "min")
PAIRWISE(greater, "max")
DEVICE Cell join(Cell a, Cell b) { return OPERATION == MINIMUM ? lesser(a, b) : greater(a, b); }
#else
typedef Value Cell;

DEVICE Cell cell_of(const Value (&values)[1]) { return values[0]; }
DEVICE Value part_of(Cell cell, int) { return cell; }
#endif

constexpr int PARTS = PAIRED ? 2 : 1;

// The cells of N columns. Whole words of bytes are interleaved without being taken apart.
template <int N> DEVICE Pack<Cell, N> cells_of(const Pack<In, N> (&bits)[PARTS]) {
    Pack<Cell, N> cells;
#if PAIRED
    if constexpr (N == PACK && sizeof(In) == 1 && IN_KIND != BOOLEAN) {
        constexpr unsigned signs = IN_KIND == SIGNED ? 0x80808080 : 0;
        const unsigned upper = *reinterpret_cast<const unsigned*>(bits) ^ signs,
                       lower = *reinterpret_cast<const unsigned*>(bits + 1) ^ signs;
        UNROLLED for (int e = 0; e < N; ++e) cells[e] = {
            __byte_perm(__byte_perm(upper, lower, e < 2 ? 0x5140 : 0x7362), HALF_BIAS, e % 2 ? 0x5352 : 0x5150)};
        return cells;
    }
#endif
    UNROLLED for (int e = 0; e < N; ++e) {
        Value values[PARTS];
        UNROLLED for (int part = 0; part < PARTS; ++part) values[part] = to_value(bits[part][e]);
        cells[e] = cell_of(values);
    }
    return cells;
}
