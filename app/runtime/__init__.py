"""The process around a run: MPI, its environment, memory, signals and the terminal."""
