"""Differentiable state-space inference for biosignals."""
