"""Histories, probes, snapshots, files and plots."""
