"""The error of what users read: estimated, warned of, and held to a tolerance."""
