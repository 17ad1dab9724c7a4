"""The one driver of runs, and what the commands share."""
