"""Heat conduction, built from the parts of transport."""
