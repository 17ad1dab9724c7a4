# docker build -t kirchhoff .
# docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/data" kirchhoff
ARG BASE=debian:bookworm-slim
# environment.lock is for x86-64. On other processors the image runs under emulation.
ARG PLATFORM=linux/amd64

FROM --platform=${PLATFORM} ${BASE} AS environment
RUN apt-get update && apt-get install --yes --no-install-recommends ca-certificates python3-venv
WORKDIR /opt/kirchhoff
COPY run environment.yml environment.lock ./
COPY scripts/slim.py scripts/
# The lock's exact versions take the place of the development tools. The packages are those for
# any x86-64 processor, since the image may run on an older one than it was built on.
# .tools holds the downloaded packages, which would triple the size of this layer.
RUN sed --in-place 's/^/  - /' environment.lock \
    && sed --in-place -e '/# development/r environment.lock' \
        -e '/# development/,/^variables:/{/^variables:/!d}' environment.yml \
    && CONDA_OVERRIDE_ARCHSPEC=x86_64 ./run exec python scripts/slim.py \
    && rm -r .tools
ENV PATH=/opt/kirchhoff/.conda/bin:$PATH
COPY pyproject.toml README.md LICENSE ./
COPY app app
COPY forms forms
COPY meshes meshes
# Modules in /data can be imported, but after the installed ones: see PYTHONSAFEPATH below.
RUN pip install --no-deps --no-build-isolation . \
    && echo /data >"$(python -c 'import site; print(site.getsitepackages()[0])')/data.pth" \
    && mkdir /image && cp --no-dereference .conda /image/
# Fail now, if too much was taken out.
WORKDIR /tmp
RUN python -m app.solve --quiet --set mesh.shape=cube --set mesh.divisions=3 --set output.frames=2 \
    && python -m app.plot

FROM --platform=${PLATFORM} ${BASE}
COPY --from=environment /opt/kirchhoff/.environments /opt/kirchhoff/.environments
COPY --from=environment /image /opt/kirchhoff
COPY examples /opt/kirchhoff/examples
# Any user id may run the image, so the home directory, which caches compiled forms, is open to all.
RUN useradd --create-home --uid 1000 solver && install -d -o solver /data && chmod 1777 /home/solver
ENV PATH=/opt/kirchhoff/.conda/bin:$PATH CONDA_PREFIX=/opt/kirchhoff/.conda
# Python would look in /data first, where a user's app.py would hide ours.
ENV HOME=/home/solver LANG=C.UTF-8 PYTHONSAFEPATH=1
USER solver
WORKDIR /data
# It takes the SIGTERM of "docker stop" to the ranks, which write a checkpoint.
ENTRYPOINT ["python", "-m", "app.runtime.launcher"]
CMD ["mpirun", "-n", "4", "python", "-m", "app.solve"]
