"""The inputs of the terms: expressions, curves and candidates, encoded as floats or codes."""
