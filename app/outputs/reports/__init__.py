"""What a case may ask to have reported, beyond the columns that are linear in u."""
