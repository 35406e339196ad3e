"""Columns of numbers: from lists, and from files as labs and spreadsheets save them."""
