#include "linear/weights.hpp"

#include <cmath>
#include <numeric>

namespace gpufilt {
namespace {

constexpr double kLargestShort = 32767, kLargestByte = 255;

bool is_whole(double number) { return number == std::floor(number); }

// The sum of the magnitudes, or infinity unless they are all whole.
double whole_gain(const Weights& mask) {
    double gain = 0;
    for (const double weight : mask) gain += is_whole(weight) ? std::abs(weight) : INFINITY;
    return gain;
}

bool fits(double gain, double offset, double fill) {
    const double largest = std::max(gain, 1.0) * std::max(kLargestByte, std::abs(fill)) + std::abs(offset);
    return is_whole(offset) && is_whole(fill) && largest <= kLargestShort;
}

double sum_of(const Weights& mask) { return std::accumulate(mask.begin(), mask.end(), 0.0); }

bool has_no_negative(const Weights& mask) { return *std::min_element(mask.begin(), mask.end()) >= 0; }

// Rounds the running sum to whole steps, from both ends alike if the mask is symmetric.
void round_to_steps(Weights& mask, double steps) {
    const std::size_t size = mask.size(), half = size / 2;
    const bool is_symmetric = std::equal(mask.begin(), mask.end(), mask.rbegin());
    // The halves are then equal to the last digit, and a zero between them stays.
    const double middle = size % 2 ? mask[half] : 0;
    const double total =
        is_symmetric ? 2 * std::accumulate(mask.begin(), mask.begin() + half, 0.0) + middle : sum_of(mask);
    // What rounds to nothing stays in the window, and is too small to move a sum of 1.
    const double tiny = 1 / (8 * steps * double(size));
    const auto weight_of = [&](double given, double count) {
        return count > 0 ? count / steps : std::min(given, tiny);
    };
    double sum = 0, given = 0;
    for (std::size_t tap = 0; tap < (is_symmetric ? half : size); ++tap) {
        sum += mask[tap];
        const double end = std::nearbyint(sum / total * steps);
        mask[tap] = weight_of(mask[tap], end - given);
        if (is_symmetric) mask[size - 1 - tap] = mask[tap];
        given = end;
    }
    if (is_symmetric && size % 2) mask[half] = weight_of(mask[half], steps - 2 * given);
}

}  // namespace

bool fits_int16(const Bank& bank, double fill) {
    double gain = whole_gain({bank.keep});
    for (const Term& term : bank.terms)
        gain += std::max(whole_gain(term.down), 1.0) * std::max(whole_gain(term.across), 1.0);
    return !bank.magnitude && fits(gain, bank.offset, fill);
}

bool fits_int16(const Weights& weights, double offset, double fill) { return fits(whole_gain(weights), offset, fill); }

void put_on_grid(Bank& bank, Arithmetic arithmetic) {
    if (bank.terms.size() != 1 || bank.magnitude || bank.keep != 0) return;
    Term& term = bank.terms[0];
    const bool sums_to_one = std::abs(sum_of(term.down) * sum_of(term.across) - 1) < 1e-12;
    if (!sums_to_one || !has_no_negative(term.down) || !has_no_negative(term.across)) return;
    for (Weights* mask : {&term.down, &term.across})
        round_to_steps(*mask, arithmetic == Arithmetic::single ? 0x1p24 : 0x1p53);
}

std::size_t zeros_at_ends(const Weights& mask) {
    std::size_t count = 0;
    while (2 * count + 2 < mask.size() && mask[count] == 0 && mask[mask.size() - 1 - count] == 0) ++count;
    return count;
}

}  // namespace gpufilt
