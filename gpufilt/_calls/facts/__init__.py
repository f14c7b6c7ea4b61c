"""What a filter does with an image's gaps, transparency and units, wherever it is called.

`filtering` is the way in. It calls `units` and `opacity`, which calls `leaving_out`, which calls the
filter's own formula on plain values.
"""
