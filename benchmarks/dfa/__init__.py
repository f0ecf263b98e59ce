"""Dynamical factor analysis."""
