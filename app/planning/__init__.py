"""Choosing the steps: the timeline of the data, step sizes and error estimates."""
