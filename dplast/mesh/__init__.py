"""Domains with named parts, and the readers that make them."""
