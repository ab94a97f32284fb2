# docker compose run --rm shell
# RANKS=4 docker compose run --rm job
# docker compose up lab
name: dolfinx-qoest

x-common: &common
  image: dolfinx-qoest
  build:
    context: ..
    dockerfile: docker/Dockerfile
    args:
      USER_ID: ${USER_ID:-1000}
  init: true
  shm_size: 1gb # MPI's shared memory outgrows Docker's 64 MB
  volumes:
    - ${WORK:-./work}:/home/qoest/work

services:
  shell:
    <<: *common
    stdin_open: true
    tty: true

  job:
    <<: *common
    entrypoint: [mpirun, -n, "${RANKS:-2}"]
    command: [qoest, run, line-load, --out, out]

  lab:
    <<: *common
    # Jupyter makes a token and prints it in the URL to open.
    command: [jupyter, lab, --ip, 0.0.0.0, --no-browser]
    ports:
      - "127.0.0.1:8888:8888"
