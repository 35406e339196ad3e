"""Phase-field fracture."""
