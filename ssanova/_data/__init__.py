"""Data intake: from the caller's frame to encoded rows, in memory or on Dask."""
