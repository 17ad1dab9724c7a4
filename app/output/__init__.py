"""Consumers of a run: files, the terminal and pictures."""
