"""The kinds of response, each of which is an `Outcome` that reads it from a frame."""
