"""Marginal spaces, from which every term is built as a tensor product. Arrays only."""
