"""The portable engine: the readable definition of each primitive, in array API calls."""
