# docker build -t kirchhoff .
# docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/data" kirchhoff
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS environment
RUN apt-get update && apt-get install --yes --no-install-recommends ca-certificates python3-venv
WORKDIR /opt/kirchhoff
COPY run environment.yml environment.lock ./
# The lock's exact versions take the place of the development tools.
RUN sed --in-place 's/^/  - /' environment.lock \
    && sed --in-place -e '/# development/r environment.lock' \
        -e '/# development/,/^variables:/{/^variables:/!d}' environment.yml \
    && ./run setup
COPY pyproject.toml README.md LICENSE ./
COPY app app
COPY forms forms
COPY meshes meshes
RUN /opt/kirchhoff/.conda/bin/pip install --no-deps --no-build-isolation .

FROM ${BASE}
COPY --from=environment /opt/kirchhoff/.conda /opt/kirchhoff/.conda
COPY examples /opt/kirchhoff/examples
# Any user id may run the image, so the home directory, which caches compiled forms, is open to all.
RUN useradd --create-home --uid 1000 solver && install -d -o solver /data && chmod 1777 /home/solver
ENV PATH=/opt/kirchhoff/.conda/bin:$PATH CONDA_PREFIX=/opt/kirchhoff/.conda
ENV HOME=/home/solver LANG=C.UTF-8
USER solver
WORKDIR /data
CMD ["mpirun", "-n", "4", "python", "-m", "app.solve"]
