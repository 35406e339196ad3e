"""Fits the parameters of simulations to measurements."""
