"""What every filter shares: checked requests, types, borders and the primitives."""
