"""What the cpu and cuda engines share."""
