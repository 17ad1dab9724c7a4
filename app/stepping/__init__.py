"""Time stepping on plain arrays. Nothing here knows about meshes, PETSc or MPI."""
