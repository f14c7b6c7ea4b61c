"""Types, borders, checks and limits."""
