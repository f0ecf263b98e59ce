"""Causal models of fMRI."""
