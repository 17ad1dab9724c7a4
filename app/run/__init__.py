"""A model as a stream of steps, and the table of what is read from them."""
