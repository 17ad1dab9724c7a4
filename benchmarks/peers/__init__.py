"""The solver beside its nearest peers."""
