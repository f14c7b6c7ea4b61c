"""Image files, one module a family of formats."""

# Whoever has an `Image` may give it to a filter, which learns of images from this.
from gpufilt._files import tracing  # noqa: F401
