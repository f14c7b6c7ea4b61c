// Interprets a short program over blocks of a row. Each instruction is one precompiled loop, and its
// result a register that stays in the first-level cache. Runs of float instructions are one `Chain`.
#include <array>
#include <optional>

#include "passes/stages.hpp"
#include "pointwise/chain.hpp"
#include "pointwise/elementwise.hpp"

namespace gpufilt {
namespace {

constexpr i64 kRegisterBytes = 8192, kLongestBlock = 1 << 16;

Box within(Box box, const Shape& shape) {
    for (std::size_t axis = 0; axis < box.size(); ++axis)
        if (shape[axis] == 1) box[axis] = {0, 1};
    return box;
}

}  // namespace

class PointwiseProgram {
public:
    PointwiseProgram(const std::vector<Instruction>& program, const std::vector<std::size_t>& kept, int first_result) {
        std::vector<std::size_t> cells;
        for (const Instruction& instruction : program) {
            if (instruction.name == "load") cells.push_back(add_load(instruction));
            else if (instruction.name == "constant") cells.push_back(add_constant(instruction.type, ++constants_));
            else {
                std::vector<std::size_t> operands;
                for (const u64 argument : instruction.arguments) operands.push_back(cells.at(argument));
                cells.push_back(add_step(instruction.name, instruction.type, operands));
            }
        }
        require(!kept.empty() && first_result >= 0, "a program needs a result");
        for (const std::size_t index : kept) {
            Cell& cell = cells_[cells.at(index)];
            require(cell.is_computed && cell.value < 0, "only a computed value is kept, once");
            cell.value = first_result + int(results_.size());
            results_.push_back(cells.at(index));
        }
        form_groups();
        assign_registers();
    }

    // Checks the sources, and adds the results to the pass.
    void connect(Stage& stage, Pass& pass, const Shape& shape) const {
        for (const Cell& cell : cells_) {
            if (cell.is_computed || cell.value < 0) continue;
            check_source(cell, pass.value(cell.value), shape);
            stage.sources.push_back(cell.value);
        }
        for (const std::size_t index : results_) {
            stage.results.push_back(pass.add_value(shape, cells_[index].type));
            require(stage.results.back() == cells_[index].value, "the results have other numbers");
        }
    }

    std::size_t constants() const { return constants_; }
    i64 cost() const { return i64(steps_.size()) * divide_up(widest_, 4); }

    void compute(const Box& box, std::size_t row_axis, const u64* constants, const Workspace& workspace) const {
        std::vector<Stream> streams;
        for (std::size_t index = 0; index < cells_.size(); ++index) {
            if (cells_[index].value < 0) continue;
            const Shape& shape = workspace.values[cells_[index].value].shape;
            View view = workspace.view(cells_[index].value, within(box, shape));
            for (std::size_t axis = 0; axis < shape.size(); ++axis) view.strides[axis] *= shape[axis] > 1;
            streams.push_back(
                {index, cells_[index].is_level ? 0 : size_of(cells_[index].type), std::move(view), nullptr});
        }
        // Rows that follow one another in every stream are one row.
        std::size_t outer = row_axis;
        i64 length = elements_from(box, outer);
        const auto joins = [&](const Stream& stream) {
            return stream.view.strides[outer - 1] == length * stream.element_bytes;
        };
        while (outer > 0 && (box[outer - 1].length == 1 || std::all_of(streams.begin(), streams.end(), joins)))
            length *= box[--outer].length;
        if (chooses_rows()) return choose_rows(streams, Counter(box, outer), length);

        // A lone chain keeps no results in the registers, and takes as much of a uniform one at any length.
        const std::optional<Chain>& last = groups_.back().chain;
        const bool is_one_chain = last && !last->needs_own_cells() && length >= Chain::kShortest && groups_.size() == 1;
        const i64 block = std::min(is_one_chain ? kLongestBlock : kRegisterBytes / widest_, length);
        const i64 held = is_one_chain ? Chain::kShortest : block, pitch = round_up(held * widest_, kCacheLine);
        const std::unique_ptr<char[]> memory(new char[register_count_ * pitch + spare_bytes_ + kCacheLine]);
        char* const registers = memory.get() + (-std::uintptr_t(memory.get()) % kCacheLine);
        std::vector<char*> at(cells_.size());
        for (std::size_t index = 0; index < cells_.size(); ++index) {
            const Cell& cell = cells_[index];
            at[index] = registers + cell.slot * pitch;
            if (!cell.is_computed && cell.value < 0)
                repeat(at[index], &constants[cell.constant], size_of(cell.type), held);
        }
        Counter rows(box, outer);
        do {
            for (Stream& stream : streams) {
                stream.row = stream.view.data + rows.offset(stream.view.strides);
                if (!stream.element_bytes) repeat(at[stream.cell], stream.row, size_of(cells_[stream.cell].type), held);
            }
            for (i64 done = 0; done < length; done += block) {
                // A short last block reaches back, so that chains can take it.
                const i64 x = std::clamp<i64>(length - Chain::kShortest, 0, done), count = std::min(block, length - x);
                for (const Stream& stream : streams)
                    if (stream.element_bytes) at[stream.cell] = stream.row + x * stream.element_bytes;
                for (const Group& group : groups_) {
                    if (group.chain && count >= Chain::kShortest) {
                        group.chain->run(at.data(), registers + register_count_ * pitch, count);
                        continue;
                    }
                    for (const Step* step = &steps_[group.first]; step < steps_.data() + group.stop; ++step)
                        step->loop(at[step->result], at[step->operands[0]], at[step->operands[1]],
                                   at[step->operands[2]], count);
                }
                checkpoint(count * i64(steps_.size()));
            }
        } while (rows.advance());
    }

private:
    // A constant, a source, or a step's result. A level source has one value for a whole row.
    struct Cell {
        Type type;
        bool is_computed = false, is_level = false;
        int value = -1;
        std::size_t constant = 0;  // The stage's are numbered from 1, and 0 is zero.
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
    struct Stream {
        std::size_t cell;
        i64 element_bytes;
        View view;
        char* row;
    };

    static void check_source(const Cell& cell, const Value& value, const Shape& shape) {
        require(value.type == cell.type && value.shape.size() == shape.size(), "the source does not fit");
        const std::size_t row_axis = row_axis_of(shape);
        for (std::size_t axis = 0; axis < shape.size(); ++axis) {
            require(value.shape[axis] == 1 || value.shape[axis] == shape[axis], "the source does not broadcast");
            require(axis < row_axis || value.shape[axis] == (cell.is_level ? 1 : shape[axis]),
                    "a source is broadcast along all of a row, or none of it");
        }
    }

    // Whether it is one `where` between two sources, whose condition holds for whole rows.
    bool chooses_rows() const {
        if (links_.size() != 2 || links_[1].name != "where" || results_ != std::vector{cells_.size() - 1}) return false;
        const auto is_row = [&](std::size_t cell) {
            return cells_[cell].value >= 0 && !cells_[cell].is_computed && !cells_[cell].is_level;
        };
        const auto [condition, if_true, if_false] = steps_[1].operands;
        const Cell& loaded = cells_[steps_[0].operands[0]];
        return condition == steps_[0].result && loaded.is_level && loaded.type == Type::boolean && is_row(if_true) &&
               is_row(if_false);
    }

    void choose_rows(const std::vector<Stream>& streams, Counter rows, i64 length) const {
        const auto row_of = [&](std::size_t cell) {
            const View& view =
                std::find_if(streams.begin(), streams.end(), [&](const Stream& s) { return s.cell == cell; })->view;
            return view.data + rows.offset(view.strides);
        };
        const Step& where = steps_[1];
        do {
            const char* const chosen = row_of(where.operands[*row_of(steps_[0].operands[0]) ? 1 : 2]);
            std::memmove(row_of(where.result), chosen, length * size_of(cells_[where.result].type));
            checkpoint(length);
        } while (rows.advance());
    }

    std::size_t add_cell(Cell cell) {
        widest_ = std::max<i64>(widest_, size_of(cell.type));
        cells_.push_back(cell);
        return cells_.size() - 1;
    }

    std::size_t add_constant(Type type, std::size_t number) { return add_cell({type, false, false, -1, number}); }

    std::size_t add_load(const Instruction& instruction) {
        const int source = int(instruction.arguments.at(0));
        require(source >= 0, "no such value");
        const std::size_t cell = add_cell({instruction.type, false, instruction.arguments.at(1) != 0, source});
        // Pillow stores true as 255.
        return instruction.type == Type::boolean
                   ? add_step("not_equal", Type::boolean, {cell, add_constant(Type::boolean, 0)})
                   : cell;
    }

    std::size_t add_step(const std::string& name, Type type, const std::vector<std::size_t>& operands) {
        std::vector<Type> types;
        for (const std::size_t operand : operands)
            types.push_back(cells_[operand].type), cells_[operand].last_step = steps_.size();
        Step step{loop_for(name, types, type), add_cell({type, true}), {}};
        require(step.loop && operands.size() <= step.operands.size(), "no such instruction");
        std::copy(operands.begin(), operands.end(), step.operands.begin());
        std::fill(step.operands.begin() + operands.size(), step.operands.end(), operands[0]);
        steps_.push_back(std::move(step));
        links_.push_back({name, steps_.back().result, operands});
        return steps_.back().result;
    }

    Type chain_type(std::size_t step) const {
        const Link& link = links_[step];
        return Chain::type_for(link.name, cells_[link.operands.back()].type, cells_[link.result].type);
    }

    void form_groups() {
        std::vector<CellKind> kinds;
        for (const Cell& cell : cells_)
            kinds.push_back({cell.type, !cell.is_computed && (cell.value < 0 || cell.is_level), false});
        for (std::size_t first = 0, stop; first < steps_.size(); first = stop) {
            const Type type = chain_type(first);
            for (stop = first + 1; type != Type::boolean && stop < std::min(steps_.size(), first + Chain::kLongest) &&
                                   chain_type(stop) == type;)
                ++stop;
            groups_.push_back({first, stop, {}});
            if (stop - first == 1) continue;
            for (std::size_t step = first; step < stop; ++step) {
                const Cell& cell = cells_[steps_[step].result];
                kinds[steps_[step].result].is_read_later = cell.value >= 0 || cell.last_step >= stop;
            }
            const Chain& chain =
                groups_.back().chain.emplace(type, std::vector(links_.begin() + first, links_.begin() + stop), kinds);
            spare_bytes_ = std::max(spare_bytes_, chain.spare_bytes());
        }
    }

    // A register is free again only after the whole group that read it last.
    void assign_registers() {
        for (Cell& cell : cells_)
            if (!cell.is_computed && (cell.value < 0 || cell.is_level)) cell.slot = register_count_++;
        std::vector<i64> free;
        for (const Group& group : groups_) {
            for (std::size_t index = group.first; index < group.stop; ++index) {
                Cell& result = cells_[steps_[index].result];
                if (result.value < 0 && free.empty()) free.push_back(register_count_++);
                if (result.value < 0) result.slot = free.back(), free.pop_back();
            }
            for (std::size_t index = group.first; index < group.stop; ++index)
                for (const std::size_t operand : steps_[index].operands) {
                    Cell& cell = cells_[operand];
                    if (cell.is_computed && cell.value < 0 && cell.last_step == index)
                        free.push_back(cell.slot), cell.last_step = steps_.size();
                }
        }
    }

    std::vector<Cell> cells_;
    std::vector<std::size_t> results_;
    std::size_t constants_ = 0;
    std::vector<Step> steps_;
    std::vector<Link> links_;
    std::vector<Group> groups_;
    i64 widest_ = 1, register_count_ = 0, spare_bytes_ = 0;
};

namespace {

class PointwiseStage : public Stage {
public:
    PointwiseStage(std::shared_ptr<const PointwiseProgram> program, std::size_t row_axis, std::vector<u64> constants)
        : program_(std::move(program)), row_axis_(row_axis), constants_(std::move(constants)) {}

    i64 cost() const override { return program_->cost(); }

    void declare(const Box& box, Workspace& workspace) const override {
        for (const int source : sources) workspace.need(source, within(box, workspace.values[source].shape));
    }

    void compute(const Box& box, const Workspace& workspace) const override {
        program_->compute(box, row_axis_, constants_.data(), workspace);
    }

private:
    const std::shared_ptr<const PointwiseProgram> program_;
    const std::size_t row_axis_;
    const std::vector<u64> constants_;
};

}  // namespace

std::shared_ptr<const PointwiseProgram> compile_pointwise(const std::vector<Instruction>& program,
                                                          const std::vector<std::size_t>& results, int first_result) {
    return std::make_shared<PointwiseProgram>(program, results, first_result);
}

void add_pointwise(Pass& pass, const Shape& shape, const std::shared_ptr<const PointwiseProgram>& program,
                   std::vector<u64> constants) {
    require(!shape.empty() && constants.size() == program->constants(), "the program does not fit");
    constants.insert(constants.begin(), 0);
    auto stage = std::make_unique<PointwiseStage>(program, row_axis_of(shape), std::move(constants));
    program->connect(*stage, pass, shape);
    pass.add_stage(std::move(stage), true);
}

}  // namespace gpufilt
