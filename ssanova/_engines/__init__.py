"""The linear algebra of penalised least squares, behind the protocols of `protocol.py`."""
