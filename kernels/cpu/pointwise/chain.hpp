// Consecutive float instructions of a pointwise program, run on an accumulator of several vectors that
// stays in registers. That saves each a store and a load, and lets memory traffic overlap with them all.
#pragma once

#include <string>
#include <vector>

#include "base/frame.hpp"

namespace gpufilt {

// One instruction. Its result and operands are numbers of cells, each of which holds a block of a row.
struct Link {
    std::string name;
    std::size_t result;
    std::vector<std::size_t> operands;
};

struct CellKind {
    Type type;
    bool is_uniform;     // All of its elements are equal.
    bool is_read_later;  // By something after the chain.
    bool is_port;        // It lies in one of the pass's values, and not in a register.
};

class Chain {
public:
    static constexpr std::size_t kLongest = 64;
    // It takes long blocks of vectors, and short ones at the ends of a row.
    static constexpr i64 kLongVectors = kRegisters / 2, kShortVectors = 4;
    // The fewest elements that `run` takes, and the most that it reads of a uniform cell.
    static constexpr i64 kShortest = kShortVectors * kLanes<float>, kLongestBlock = kLongVectors * kLanes<float>;
    static constexpr i64 kSpareBytes = kLongVectors * kVectorBytes;

    // The float type of a chain that can hold an instruction, or `boolean` if none can.
    static Type type_for(const std::string& name, Type operand, Type result);

    // No cell that it writes may share memory with another that it uses.
    Chain(Type type, const std::vector<Link>& links, const std::vector<CellKind>& cells);

    // So many more cells of `kSpareBytes` must follow the program's own.
    std::size_t spares() const { return spares_; }
    // Whether it writes a cell that nothing after it reads.
    bool needs_own_cells() const { return needs_own_cells_; }
    // It moves the cells on, and puts them back. Results fetch the memory that lies `ahead_bytes` further on.
    void run(char** cells, i64 count, i64 ahead_bytes) const;

private:
    enum class Code : u8;
    struct Operation {
        Code code;
        u32 first, second;  // Cells.
    };
    // A cell that moves on by so many bytes for each element.
    struct Moving {
        u32 cell, element_bytes;
    };

    void fuse_last(bool frees_its_operand);
    template <class T> void run_blocks(char** cells, i64 count, i64 ahead_bytes) const;
    template <class T, int Vectors> void interpret(char* const* cells, i64 ahead_bytes) const;

    Type type_;
    std::vector<Operation> operations_;
    std::vector<Moving> moving_;
    u32 aligned_cell_ = 0;  // Long blocks are aligned in it.
    std::size_t spares_ = 0;
    bool needs_own_cells_ = false;
};

}  // namespace gpufilt
