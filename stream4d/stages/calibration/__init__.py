"""The calibration stage. `stage.py` runs its steps; each chooses among its own evidence."""
