"""From a case file, overrides or a dictionary to one frozen, validated Case."""
