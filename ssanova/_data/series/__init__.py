"""The series of ``errors=AR1(...)``: the order of the rows in time, and their spacing."""
