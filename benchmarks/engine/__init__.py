"""Kalman and hidden Markov inference."""
