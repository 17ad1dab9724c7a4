"""One case on one mesh, as a stream of steps. Nothing here prints or writes."""
