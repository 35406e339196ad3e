"""Quasi-static deformation."""
