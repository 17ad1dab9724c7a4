"""Checkpoints: what a run stores to be resumed, and the bytes that hold it."""
