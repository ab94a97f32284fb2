# Build from the project's root: docker build --file docker/Dockerfile --tag dolfinx-qoest .
FROM dolfinx/dolfinx:v0.11.0

COPY pyproject.toml README.md LICENSE /opt/dolfinx-qoest/
COPY dolfinx_qoest /opt/dolfinx-qoest/dolfinx_qoest
COPY demos /opt/dolfinx-qoest/demos
COPY docker/install.sh /opt/dolfinx-qoest/
RUN /opt/dolfinx-qoest/install.sh "/opt/dolfinx-qoest[meshes]" "jupyterlab>=4,<5"

# With the host user's ID, the mounted folder is writable. The base image may use that ID already.
ARG USER_ID=1000
RUN useradd --no-log-init --create-home --non-unique --uid "${USER_ID}" qoest \
    && install --directory --owner qoest /home/qoest/work
ENV HOME=/home/qoest OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
USER ${USER_ID}
WORKDIR /home/qoest/work
CMD ["bash"]
