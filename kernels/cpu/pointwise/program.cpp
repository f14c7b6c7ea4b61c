#include "pointwise/program.hpp"

#include "base/region.hpp"
#include "moves/gather.hpp"
#include "pointwise/channel_sums.hpp"

namespace gpufilt {
namespace {

constexpr i64 kRegisterBytes = 8192, kLongestBlock = 1 << 16;

}  // namespace

PointwiseProgram::PointwiseProgram(const std::vector<Instruction>& program, const std::vector<std::size_t>& results,
                                   int first_result) {
    std::vector<std::size_t> cells;
    for (const Instruction& instruction : program) {
        const auto& [name, type, arguments] = instruction;
        if (name == "load") {
            cells.push_back(add_load(instruction));
        } else if (name == "constant") {
            cells.push_back(add_constant(type, constants_++));
        } else if (name == "channel") {
            cells.push_back(add_channel(cells.at(arguments.at(0)), arguments.at(1)));
        } else if (name == "channel_average") {
            cells.push_back(add_channel_average(cells.at(arguments.at(0)), instruction));
        } else {
            std::vector<std::size_t> operands;
            for (const u64 argument : arguments) operands.push_back(cells.at(argument));
            cells.push_back(add_step(name, type, operands));
        }
    }
    require(!results.empty() && first_result >= 0, "a program needs a result");
    for (const std::size_t index : results) {
        Cell& cell = cells_[cells.at(index)];
        require(cell.is_computed && !cell.is_port, "only a computed value is kept, once");
        cell.is_port = true;
        ports_.push_back({first_result++, cell.type, 1, size_of(cell.type), true, cells.at(index)});
    }
    i64 bytes = 0;
    for (const Port& port : ports_) bytes += port.element_bytes;
    cost_ = i64(steps_.size()) * divide_up(widest_, 4) + bytes / 4;
    form_groups();
    assign_registers();
}

std::size_t PointwiseProgram::add_cell(Cell cell) {
    widest_ = std::max<i64>(widest_, size_of(cell.type));
    cells_.push_back(cell);
    return cells_.size() - 1;
}

std::size_t PointwiseProgram::add_constant(Type type, std::size_t number) {
    return add_cell({type, false, false, true, number});
}

std::size_t PointwiseProgram::add_load(const Instruction& instruction) {
    const int source = int(instruction.arguments.at(0));
    const i64 channels = i64(instruction.arguments.at(1));
    require(source >= 0 && channels >= 0 && channels <= kShortAxes, "no such value");
    const std::size_t cell = add_cell({instruction.type, false, true, channels == kLevel});
    ports_.push_back({source, instruction.type, channels, channels * size_of(instruction.type), false, cell});
    return cell;
}

const PointwiseProgram::Port& PointwiseProgram::port_at(std::size_t cell) const {
    const auto port = std::find_if(ports_.begin(), ports_.end(), [&](const Port& own) { return own.cell == cell; });
    require(port != ports_.end(), "channels are taken from a load");
    return *port;
}

std::size_t PointwiseProgram::add_channel_average(std::size_t pixels, const Instruction& instruction) {
    std::vector<double> weights;
    for (std::size_t c = 1; c < instruction.arguments.size(); ++c)
        weights.push_back(bits_as<double>(instruction.arguments[c]));
    const Port& port = port_at(pixels);
    const Loop loop = channel_average(port.type, instruction.type, weights);
    require(loop && i64(weights.size()) == port.channels, "no such average");
    return add_step(instruction.name, instruction.type, {pixels}, loop);
}

std::size_t PointwiseProgram::add_channel(std::size_t pixels, u64 index) {
    const Port& port = port_at(pixels);
    require(index < u64(port.channels), "no such channel");
    const i64 size = size_of(port.type);
    const Gatherer gatherer({i64(index) * size}, size, port.element_bytes);
    return add_step("channel", port.type, {pixels},
                    [gatherer](void* out, const void* from, const void*, const void*, i64 count) {
                        gatherer.copy(static_cast<const char*>(from), static_cast<char*>(out), count);
                    });
}

std::size_t PointwiseProgram::add_step(const std::string& name, Type type, const std::vector<std::size_t>& operands,
                                       Loop loop) {
    std::vector<Type> types;
    for (const std::size_t operand : operands) {
        types.push_back(cells_[operand].type);
        cells_[operand].last_step = steps_.size();
    }
    Step step{loop ? std::move(loop) : loop_for(name, types, type), add_cell({type, true}), {}};
    require(step.loop && operands.size() <= step.operands.size(), "no such instruction");
    step.operands.fill(operands[0]);
    std::copy(operands.begin(), operands.end(), step.operands.begin());
    steps_.push_back(std::move(step));
    links_.push_back({name, steps_.back().result, operands});
    return steps_.back().result;
}

Type PointwiseProgram::chain_type(std::size_t step) const {
    const Link& link = links_[step];
    return Chain::type_for(link.name, cells_[link.operands.back()].type, cells_[link.result].type);
}

void PointwiseProgram::form_groups() {
    std::vector<CellKind> kinds;
    for (const Cell& cell : cells_) kinds.push_back({cell.type, cell.is_uniform, false, cell.is_port});
    for (std::size_t first = 0, stop; first < steps_.size(); first = stop) {
        const Type type = chain_type(first);
        const std::size_t most = type == Type::boolean ? first + 1 : std::min(steps_.size(), first + Chain::kLongest);
        stop = first + 1;
        while (stop < most && chain_type(stop) == type) ++stop;
        groups_.push_back({first, stop, {}});
        if (stop - first == 1) continue;
        for (std::size_t step = first; step < stop; ++step) {
            const Cell& cell = cells_[steps_[step].result];
            kinds[steps_[step].result].is_read_later = cell.is_port || cell.last_step >= stop;
        }
        const std::vector<Link> links(links_.begin() + first, links_.begin() + stop);
        spares_ = std::max(spares_, groups_.back().chain.emplace(type, links, kinds).spares());
    }
}

// A register is free again only after the whole group that read it last.
void PointwiseProgram::assign_registers() {
    for (Cell& cell : cells_)
        if (cell.is_uniform) cell.slot = register_count_++;
    std::vector<i64> free;
    for (const Group& group : groups_) {
        for (std::size_t index = group.first; index < group.stop; ++index) {
            Cell& result = cells_[steps_[index].result];
            if (result.is_port) continue;
            if (free.empty()) free.push_back(register_count_++);
            result.slot = free.back();
            free.pop_back();
        }
        for (std::size_t index = group.first; index < group.stop; ++index)
            for (const std::size_t operand : steps_[index].operands) {
                Cell& cell = cells_[operand];
                if (!cell.is_computed || cell.is_port || cell.last_step != index) continue;
                free.push_back(cell.slot);
                cell.last_step = steps_.size();
            }
    }
}

Evaluator::Evaluator(const PointwiseProgram& program, const u64* constants, i64 length)
    : program_(program), length_(length), cells_(program.cells_.size() + program.spares_) {
    // A lone chain keeps no results in the registers, and takes as much of a uniform one at any length.
    const std::optional<Chain>& first = program.groups_[0].chain;
    const bool is_one_chain = program.groups_.size() == 1 && first && !first->needs_own_cells();
    const bool needs_no_registers = is_one_chain || program.register_count_ == 0;
    block_ = evened(length, needs_no_registers ? kLongestBlock : kRegisterBytes / program.widest_);
    block_ = round_up(block_, Chain::kLongestBlock);
    held_ = std::min(length, is_one_chain ? Chain::kLongestBlock : block_);
    const i64 pitch = round_up(held_ * program.widest_, kCacheLine) + kCacheLine;
    memory_.reset(new char[program.register_count_ * pitch + program.spares_ * Chain::kSpareBytes + kCacheLine]);
    char* const registers = memory_.get() + (-std::uintptr_t(memory_.get()) % kCacheLine);
    for (std::size_t spare = 0; spare < program.spares_; ++spare)
        cells_[program.cells_.size() + spare] =
            registers + program.register_count_ * pitch + spare * Chain::kSpareBytes;
    for (std::size_t index = 0; index < program.cells_.size(); ++index) {
        const PointwiseProgram::Cell& cell = program.cells_[index];
        cells_[index] = registers + cell.slot * pitch;
        if (cell.is_uniform && !cell.is_port)
            repeat(cells_[index], &constants[cell.constant], size_of(cell.type), held_);
    }
}

void Evaluator::evaluate(char* const* rows, i64 ahead_bytes) {
    char** const cells = cells_.data();
    for (i64 done = 0; done < length_; done += block_) {
        // A short last block reaches back, so that chains can take it.
        const i64 first = std::clamp<i64>(length_ - Chain::kShortest, 0, done),
                  count = std::min(block_, length_ - first);
        char* const* row = rows;
        for (const PointwiseProgram::Port& port : program_.ports_) {
            if (port.channels != kLevel) cells[port.cell] = *row + first * port.element_bytes;
            else if (done == 0) repeat(cells[port.cell], *row, size_of(port.type), held_);
            ++row;
        }
        for (const PointwiseProgram::Group& group : program_.groups_) {
            if (group.chain && count >= Chain::kShortest) {
                group.chain->run(cells, count, ahead_bytes);
                continue;
            }
            for (std::size_t index = group.first; index < group.stop; ++index) {
                const auto& [loop, result, operands] = program_.steps_[index];
                if (ahead_bytes && program_.cells_[result].is_port)
                    for (i64 at = 0, bytes = count * size_of(program_.cells_[result].type); at < bytes;
                         at += kCacheLine)
                        fetch_for_writing(cells[result], ahead_bytes + at);
                loop(cells[result], cells[operands[0]], cells[operands[1]], cells[operands[2]], count);
            }
        }
        if (done) checkpoint(count * i64(program_.steps_.size()));
    }
}

}  // namespace gpufilt
