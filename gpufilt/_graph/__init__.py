"""What a call computes: nodes, their shapes and their halos. Nothing here holds pixels."""
