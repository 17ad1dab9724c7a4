name: kirchhoff
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - fenics-basix=0.11
  - fenics-ufl=2026.1
  - petsc=3.25=real*
  - petsc4py=3.25
  - openmpi=5.0 # MPICH spins when ranks outnumber cores
  - mpi4py=4.1
  - c-compiler=2.0 # forms are compiled at run time
  - libblas=*=*openblas
  - numpy=2.5
  - scipy=1.18
  - sympy=1.14
  - mpmath=1.4
  - h5py=3.16
  - meshio=5.3
  - python-gmsh=4.15
  - pydantic=2.14
  - netcdf4=1.7
  - openpyxl=3.1
  - defusedxml=0.7 # openpyxl then refuses XML bombs
  - pandas=3.0
  - charset-normalizer=3.5
  - tomli-w=1.2
  - rich=15.0
  - psutil=7.2
  - threadpoolctl=3.7
  - vtk-base=9.7 # its readers too
  - pyvista=0.49
  - mesalib=26 # on Linux it brings llvmpipe, which renders without a screen or a graphics card
  - matplotlib-base=3.11
  - pillow=12.3
  - pip=26.2
  - setuptools=84.0
  # development
  - pytest=9.1
  - pytest-xdist=3.8
  - hypothesis=6.170
  - ruff=0.16
  - mypy=1.20
variables:
  # Containers often run as root. Names with lower case do not survive here: see "./run setup".
  OMPI_ALLOW_RUN_AS_ROOT: "1"
  OMPI_ALLOW_RUN_AS_ROOT_CONFIRM: "1"
