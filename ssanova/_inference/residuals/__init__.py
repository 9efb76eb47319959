"""How well each row is fitted, how much it matters, and the sums of those."""
