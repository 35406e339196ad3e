"""Refines the mesh of a problem until a number that it gives has converged."""
