"""Cleaning of data, reconciliation, calibration, drift, and CVs from history."""
