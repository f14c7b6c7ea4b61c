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
};

class Chain {
public:
    static constexpr i64 kVectors = kRegisters / 2;
    static constexpr std::size_t kLongest = 64;
    // The fewest elements that `run` takes.
    static constexpr i64 kShortest = kVectors * kLanes<float>;

    // The float type of a chain that can hold an instruction, or `boolean` if none can.
    static Type type_for(const std::string& name, Type operand, Type result);

    // No cell that it writes may share memory with another that it uses.
    Chain(Type type, const std::vector<Link>& links, const std::vector<CellKind>& cells);

    i64 spare_bytes() const { return spares_ * kVectors * kVectorBytes; }
    // Whether it writes a cell that nothing after it reads.
    bool needs_own_cells() const { return needs_own_cells_; }
    void run(char* const* cells, char* spare, i64 count) const;

private:
    enum class Code : u8;
    // A cell, which moves on by so many bytes for each element, or a place in the spare memory.
    struct Place {
        u32 cell, element_bytes, offset;
    };
    struct Operation {
        Code code;
        Place first, second;
    };

    void fuse_last(bool frees_its_operand);
    template <class T> void interpret(char* const* cells, char* spare, i64 count) const;

    Type type_;
    std::vector<Operation> operations_;
    i64 spares_ = 0;
    bool needs_own_cells_ = false;
};

}  // namespace gpufilt
