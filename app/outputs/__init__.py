"""What a run reports: the kinds of output, and the series that holds their values."""
