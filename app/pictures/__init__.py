"""Pictures of results. Nothing here is loaded until one is drawn."""
