# Each target first has bootstrap.sh make .venv, with the extra that it needs.
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1
# All runs here are on one machine, and probing for other transports can crash UCX.
export UCX_TLS ?= self,sm,tcp

.PHONY: demo test long quick lint docs notebook gallery bench

demo:
	@./bootstrap.sh
	.venv/bin/qoest run line-load --certified --tol 4e-3 --marking predictive --out out

test:
	@./bootstrap.sh test
	.venv/bin/python -m pytest -q -n 2 --dist worksteal -m "not long"

long:
	@./bootstrap.sh test
	.venv/bin/python -m pytest -q -n 2 --dist worksteal -m long

quick:
	@./bootstrap.sh test
	.venv/bin/python -m pytest -q -n 2 --dist worksteal -m "not slow"

lint:
	@./bootstrap.sh dev
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy
	.venv/bin/lint-imports
	.venv/bin/hadolint docker/Dockerfile

docs:
	@./bootstrap.sh docs
	.venv/bin/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs site

notebook:
	@./bootstrap.sh docs
	.venv/bin/python docs/notebook.py

gallery:
	@./bootstrap.sh demos
	cd docs/pictures && for demo in ../../demos/*.py; do "$(BIN)/python" $$demo || exit; done
	.venv/bin/qoest run line-load --certified --max-cells 20000 --out build/demo
	cp build/demo/convergence.png docs/pictures
	rm -rf docs/pictures/*.pvd docs/pictures/*.pvtu docs/pictures/*.vtu

bench:
	@./bootstrap.sh bench
	.venv/bin/python benchmarks/speed.py
	.venv/bin/python benchmarks/ranks.py
