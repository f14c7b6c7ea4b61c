// Running sums along the last axis, in float64.
#include "passes/stages.hpp"

namespace gpufilt {
namespace {

// Each sum waits for the one before it, so several lines go side by side.
constexpr int kLinesAtOnce = 4;

struct Line {
    const double* values;
    double* sums;
};

// The sums are kept from `kept.start` on.
template <int Lines> void accumulate(const Line* lines, Range kept) {
    double totals[Lines] = {};
    for (i64 x = 0; x < kept.start; ++x) unrolled<Lines>([&](int i) INLINED { totals[i] += lines[i].values[x]; });
    const double* values[Lines];
    double* sums[Lines];
    unrolled<Lines>([&](int i) INLINED {
        values[i] = lines[i].values + kept.start;
        sums[i] = lines[i].sums;
    });
    for (i64 x = 0; x < kept.length; ++x)
        unrolled<Lines>([&](int i) INLINED { sums[i][x] = totals[i] += values[i][x]; });
    checkpoint(Lines * kept.stop());
}

class CumulativeStage : public Stage {
public:
    i64 cost() const override { return 8; }

    void declare(const Box& box, Workspace& workspace) const override {
        workspace.need(sources[0], from_the_start(box));
    }

    void compute(const Box& box, const Workspace& workspace) const override {
        const View from = workspace.view(sources[0], from_the_start(box)), to = workspace.view(results[0], box);
        const std::size_t last = box.size() - 1;
        Line lines[kLinesAtOnce];
        int count = 0;
        Counter counter(box, last);
        do {
            lines[count++] = {reinterpret_cast<const double*>(from.data + counter.offset(from.strides)),
                              reinterpret_cast<double*>(to.data + counter.offset(to.strides))};
            if (count < kLinesAtOnce) continue;
            accumulate<kLinesAtOnce>(lines, box[last]);
            count = 0;
        } while (counter.advance());
        for (int i = 0; i < count; ++i) accumulate<1>(lines + i, box[last]);
    }

private:
    static Box from_the_start(Box box) {
        Range& along = box[box.size() - 1];
        along = {0, along.stop()};
        return box;
    }
};

}  // namespace

int add_cumulative(Pass& pass, int source) {
    require(pass.value(source).type == Type::f64, "running sums are in float64");
    auto stage = std::make_unique<CumulativeStage>();
    const int result = pass.add_value(pass.value(source).shape, Type::f64);
    stage->sources = {source};
    stage->results = {result};
    pass.add_stage(std::move(stage), true);
    return result;
}

}  // namespace gpufilt
