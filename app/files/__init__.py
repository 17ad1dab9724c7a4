"""What a run writes into its directory, and reads back."""

PICTURE_FORMATS = ("png", "pdf", "svg")
