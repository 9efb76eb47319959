"""Saved models, in the format that docs/saved-models.md describes."""
