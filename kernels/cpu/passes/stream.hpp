// Takes a tall, narrow tile through its stages a band of rows at a time.
//
// The last stage asks for the rows behind its next band, and the stages before it make what is missing. A band is given
// back once its last reader has gone past, and the next one that is made takes its place while that is still in the
// cache. So no row is computed twice, and reading and writing the arrays overlaps with the arithmetic.
#pragma once

#include "base/methods.hpp"
#include "passes/pass.hpp"

namespace gpufilt {

// Makes a box start and end where bands do, which is at multiples of their height.
// A stage without results is a reduction, which must see no row twice.
void widen_to_bands(Box& box, const Value& value, bool has_results);

class Stream {
public:
    Stream(const Box& tile, std::size_t row_axis, Workspace& workspace);
    ~Stream();

    // In the pass's order. Sources that no stage here makes must be held already.
    void add(const Stage& stage, const Box& box);
    // Whether any of a stage's sources is made here.
    bool feeds(const Stage& stage) const;
    void run();

private:
    // A stage's progress.
    struct Step {
        const Stage* stage;
        Box box;
        i64 next, stop;      // Rows.
        bool sets_the_pace;  // It stores or reduces, and so has the tile's rows.
        std::unique_ptr<StageRun> run;
    };
    // Free buffers of one size.
    struct Shelf {
        i64 bytes;
        std::vector<char*> free;
    };
    struct Reader {
        std::size_t step, source;
    };
    // A value that is made here. Without a shelf, it goes straight to its array.
    struct Ring {
        int step = -1, shelf = -1;
        i64 first = 0, pitch = 0;
        i64 oldest = 0;  // The first row that is still held.
        std::vector<i64> offsets;
        std::vector<Reader> readers;
    };

    void make_ring(int value, const Box& box);
    int shelf_for(i64 bytes);
    char* take_buffer(Shelf& shelf);
    void advance(Step& step);
    void place_band(Ring& ring, Range rows);
    void give_back(Ring& ring);
    void store_band(int value, Range rows);

    const Box& tile_;
    const std::size_t row_axis_;
    Workspace& workspace_;
    std::vector<Step> steps_;
    std::vector<Ring> rings_;
    std::vector<Shelf> shelves_;
    std::vector<std::shared_ptr<char>> memory_;
    char* unused_;  // In the latest piece of memory.
    i64 unused_bytes_;
};

}  // namespace gpufilt
