"""The process around a run: MPI, its environment, memory and interrupts."""
