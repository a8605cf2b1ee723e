"""From the sums at one point to the next point."""
