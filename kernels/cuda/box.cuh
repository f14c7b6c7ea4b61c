// The last step of a 1-D box: a mean divides by its count, and an extreme is done.
DEVICE Value finish_box(Value joined, const Axis& axis, int border, Index position, Value offset, Prescale prescale) {
    if (OPERATION != MEAN) return joined;
    return prescale.raised(joined / Value(border == SHRINK ? axis.inside(position) : axis.size)) + offset;
}
