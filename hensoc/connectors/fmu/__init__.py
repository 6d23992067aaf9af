"""Models that another tool has exported as an FMU, run to a steady state through FMPy."""
