"""From text to terms. This package sees no data frame, and is the only user of formulaic."""
