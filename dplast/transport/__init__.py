"""Diffusion of the species."""
