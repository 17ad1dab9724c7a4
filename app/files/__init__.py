"""What a run writes into its directory, and reads back."""
