"""Roots, quadratic and linear programmes, and Pyomo's solvers."""
