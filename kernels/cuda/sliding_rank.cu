// Ranks over any footprint, on a sorted tile (Weiss, "Fast Isotropic Median Filtering", 2025).
//
// A thread slides down a column. It keeps a pivot among the places, and the count of its window
// below that. After each slide it walks from the pivot to the rank, testing places for membership.

// `offsets` lists the codes of a footprint at the tile's corner, then the `edge` codes that enter
// and the `edge` that leave when it moves down. `members` says of each code whether it is in the first list.
struct Footprint {
    const int* __restrict__ offsets;
    const unsigned char* __restrict__ members;
    int count, edge, span;

    DEVICE int below(const Code* corner, int pivot, int first, int length) const {
        int total = 0;
#pragma unroll 8
        for (int i = 0; i < length; ++i) total += corner[offsets[first + i]] < unsigned(pivot);
        return total;
    }

    DEVICE int below(const Code* corner, int pivot) const { return below(corner, pivot, 0, count); }
    DEVICE int change(const Code* old_corner, int pivot) const {
        return below(old_corner, pivot, count, edge) - below(old_corner, pivot, count + edge, edge);
    }

    DEVICE int holds(unsigned code, int corner) const { return members[lesser<unsigned>(code - corner, span)]; }
};

constexpr int MOST_GUESSES = 6;

extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT_BLOCKS)
    sliding_rank(SOURCE_PARAMETERS, TARGET_PARAMETERS, unsigned* workspace, const int* __restrict__ ranks, Frame frame,
                 Sorting plan, Real scale, Fill fill, const int* __restrict__ offsets,
                 const unsigned char* __restrict__ members, int edge, int span, int run, Index first_block) {
    OPEN_SOURCE;
    OPEN_TARGET;
    const SortedTile tile(frame, plan, in, fill, first_block + blockIdx.x,
                          reinterpret_cast<Pack<unsigned>*>(workspace));
    const Footprint footprint{offsets, members, int(plan.count), edge, span};
    Code* const places = tile.spare;
    if (tile.is_cut) {
        for (int i = threadIdx.x; i < tile.size(); i += THREADS) places[i] = NOWHERE;
        __syncthreads();
    }
    for (int place = threadIdx.x; place < tile.filled; place += THREADS)
        if (const Code code = tile.codes[place]; code != NOWHERE) places[code] = place;
    __syncthreads();

    const int x = threadIdx.x % int(plan.width), first_y = threadIdx.x / int(plan.width) * run,
              pitch = plan.pitch.value;
    int present = plan.count, count = plan.count, pivot = -1, below = 0;
    ROLLED for (int y = first_y; x < tile.width && y < lesser(first_y + run, tile.height); ++y) {
        const int corner = y * pitch + x;
        const auto update = [&](int& total, int limit) {
            total = y == first_y ? footprint.below(places + corner, limit)
                                 : total + footprint.change(places + corner - pitch, limit);
        };
        if (tile.is_cut) update(present, tile.filled);
        if (tile.has_nan) update(count, tile.numbers);
        else count = present;
        if (OPERATION == RANK && pivot >= 0) update(below, pivot);

        const bool is_decided = tile.is_decided(count, present - count);
        if (OPERATION == PIXEL_RANK && !is_decided) {
            below = footprint.below(places + corner, tile.end_of_own(y, x));
        } else if (!is_decided) {
            const int rank = tile.rank_among(count, ranks);
            // The first pivot is interpolated, until a walk would cost less than another count.
            int low = 0, high = tile.numbers, at_low = 0, at_high = count;
            ROLLED for (int guess = pivot < 0 ? 0 : MOST_GUESSES; guess < MOST_GUESSES; ++guess) {
                pivot = lesser(low + int(float(high - low) * float(rank - at_low) / float(at_high - at_low)), high);
                below = footprint.below(places + corner, pivot);
                if (below <= rank) low = pivot, at_low = below;
                else high = pivot, at_high = below;
                if (fabsf(float(below - rank)) * float(high - low) < 0.5f * float(at_high - at_low) * float(count))
                    break;
            }
            while (below > rank) below -= footprint.holds(tile.codes[--pivot], corner);
            for (int member; below + (member = footprint.holds(tile.codes[pivot], corner)) <= rank; ++pivot)
                below += member;
        }
        tile.store(out, y, x, count, present - count, OPERATION == RANK ? pivot : below, scale);
    }
}
