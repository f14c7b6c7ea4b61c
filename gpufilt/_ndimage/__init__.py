"""scipy.ndimage's conventions, over gpufilt's primitives."""
