# Each target sets up what it needs in a virtual environment. ROS 2 comes from wheels, unless an
# installation is sourced. Pass options on with ARGS, as in `make test ARGS="-k report"`.

PYTHON ?= python3

ifeq ($(ROS_VERSION),2)
VENV ?= .venv-$(ROS_DISTRO)
SET_UP = $(PYTHON) scripts/set_up_venv.py "$(VENV)" --sourced-ros
else
VENV ?= .venv
SET_UP = $(PYTHON) scripts/set_up_venv.py "$(VENV)" ros
endif
BIN = $(VENV)/bin

.PHONY: help demo test campaign benchmark
.NOTPARALLEL:

help:
	@echo "make demo       drive a simulated arm at an obstacle, with and without the filter"
	@echo "make test       lint, check types and run the tests"
	@echo "make campaign   run the seeded safety campaign; ARGS=--mujoco runs the second"
	@echo "make benchmark  time the filter beside its peers"

demo:
	@$(SET_UP)
	"$(BIN)/cbf-safety-filter" demo $(ARGS)

test:
	@$(SET_UP) test
	"$(BIN)/python" -m ruff check .
	"$(BIN)/python" -m ruff format --check .
	"$(BIN)/python" -m mypy
	"$(BIN)/python" -m pytest $(ARGS)

campaign:
	@$(SET_UP) test
	"$(BIN)/python" -m benchmarks.campaign $(ARGS)

benchmark:
	@$(SET_UP) benchmark
	"$(BIN)/python" -m benchmarks $(ARGS)
