"""The plots. Importing any module here imports matplotlib."""
