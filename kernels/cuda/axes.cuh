// From an element's number among some axes to its offset in an array that has more, or longer ones.

template <int N> struct Axes {
    struct {
        Divisor length;
        Index stride;
    } each[N];

    DEVICE Index offset(Index index) const {
        Index total = 0;
        UNROLLED for (int a = N - 1; a > 0; --a) total += each[a].length.peel(index) * each[a].stride;
        return total + index * each[0].stride;
    }
};
