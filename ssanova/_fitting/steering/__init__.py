"""The course of one fit: its engines, start, ranks and attempts. `plan.py` has the loop."""
