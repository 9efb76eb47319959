"""Saved models, in the format that docs/file-format.md describes."""
