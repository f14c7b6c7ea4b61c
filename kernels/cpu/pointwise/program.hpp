// A short program over the elements of a row. Each instruction is one precompiled loop, and its result a register that
// stays in the first-level cache. Runs of float instructions are one `Chain`.
#pragma once

#include <optional>

#include "pointwise/chain.hpp"
#include "pointwise/elementwise.hpp"

namespace gpufilt {

// `load` takes a value's number and its channels, and `constant` nothing. `channel` takes a load of whole pixels and an
// index, and `channel_average` such a load and the bits of a double for each channel. The rest take the numbers of
// earlier instructions.
struct Instruction {
    std::string name;
    Type type;
    std::vector<u64> arguments;
};

// The channels of a source that has one value for a whole row.
constexpr i64 kLevel = 0;

class PointwiseProgram {
public:
    // A value that the program reads or writes.
    struct Port {
        int value;
        Type type;
        i64 channels;  // Or kLevel.
        i64 element_bytes;
        bool is_result;
        std::size_t cell;
    };

    // It serves any shape. Its results will be the pass's values from `first_result` on.
    PointwiseProgram(const std::vector<Instruction>& program, const std::vector<std::size_t>& results,
                     int first_result);

    // The sources, and then the results.
    const std::vector<Port>& ports() const { return ports_; }
    std::size_t constants() const { return constants_; }
    i64 cost() const { return cost_; }

private:
    friend class Evaluator;

    // A constant, a port, or a step's result.
    struct Cell {
        Type type;
        bool is_computed = false, is_port = false, is_uniform = false;
        std::size_t constant = 0;
        i64 slot = 0;
        std::size_t last_step = 0;
    };
    struct Step {
        Loop loop;
        std::size_t result;
        std::array<std::size_t, 3> operands;
    };
    // Steps that run as a chain, or one that does not.
    struct Group {
        std::size_t first, stop;
        std::optional<Chain> chain;
    };

    std::size_t add_cell(Cell cell);
    std::size_t add_constant(Type type, std::size_t number);
    std::size_t add_load(const Instruction& instruction);
    const Port& port_at(std::size_t cell) const;
    std::size_t add_channel(std::size_t pixels, u64 index);
    std::size_t add_channel_average(std::size_t pixels, const Instruction& instruction);
    std::size_t add_step(const std::string& name, Type type, const std::vector<std::size_t>& operands, Loop loop = {});
    Type chain_type(std::size_t step) const;
    void form_groups();
    void assign_registers();

    std::vector<Cell> cells_;
    std::vector<Port> ports_;
    std::size_t constants_ = 0;
    std::vector<Step> steps_;
    std::vector<Link> links_;
    std::vector<Group> groups_;
    i64 cost_ = 0, widest_ = 1, register_count_ = 0;
    std::size_t spares_ = 0;
};

// The registers of one thread, for rows of one length.
class Evaluator {
public:
    Evaluator(const PointwiseProgram& program, const u64* constants, i64 length);

    // `rows` has one for each port. `ahead_bytes` is how far on the results' coming rows lie, if they are not in the
    // cache.
    void evaluate(char* const* rows, i64 ahead_bytes);

private:
    const PointwiseProgram& program_;
    const i64 length_;
    i64 block_, held_;  // The most elements of a block, and of a register.
    std::unique_ptr<char[]> memory_;
    std::vector<char*> cells_;
};

}  // namespace gpufilt
