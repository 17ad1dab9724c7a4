"""A run from start to end, with its files and its terminal; and what the commands share."""
