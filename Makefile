# Each target sets up what it needs in a virtual environment. ROS 2 comes from wheels, unless an
# installation is sourced. Pass options on with ARGS, as in `make test ARGS="-k report"`.

PYTHON ?= python3
JOBS ?= 2
export NO_MKDOCS_2_WARNING = 1

ifeq ($(ROS_VERSION),2)
VENV ?= .venv-$(ROS_DISTRO)
SET_UP = $(PYTHON) scripts/set_up_venv.py "$(VENV)" --sourced-ros
else
VENV ?= .venv
SET_UP = $(PYTHON) scripts/set_up_venv.py "$(VENV)" ros
endif
BIN = $(VENV)/bin

.PHONY: help demo ros-deps test docs installations campaign benchmark
.NOTPARALLEL:

help:
	@echo "make demo           drive a simulated arm at an obstacle, with and without the filter"
	@echo "make ros-deps       add to a ROS 2 installation what rosdep cannot; needs no root"
	@echo "make test           lint, check types, build the manual and run the tests"
	@echo "make docs           build the manual as a site, in out/site"
	@echo "make installations  try stand-ins for stock ROS machines, and Kilted; needs micromamba"
	@echo "make campaign       run a seeded safety campaign; ARGS=--position or --mujoco runs another"
	@echo "make benchmark      time the filter beside its peers"

demo:
	@$(SET_UP) $(if $(findstring --interactive,$(ARGS)),interactive)
	"$(BIN)/cbf-safety-filter" demo $(ARGS)

ros-deps:
	@$(PYTHON) scripts/ros_deps.py

test:
	@$(SET_UP) test docs
	"$(BIN)/python" -m ruff check .
	"$(BIN)/python" -m ruff format --check .
	"$(BIN)/python" -m mypy
	"$(BIN)/python" -m mkdocs build
	"$(BIN)/cbf-safety-filter" compile
	"$(BIN)/python" -m pytest --numprocesses $(JOBS) --dist loadfile $(ARGS)

docs:
	@$(SET_UP) docs
	"$(BIN)/python" -m mkdocs build

installations:
	$(PYTHON) scripts/try_installations.py $(ARGS)

campaign:
	@$(SET_UP) test
	"$(BIN)/python" -m benchmarks.campaign $(ARGS)

benchmark:
	@$(SET_UP) benchmark
	"$(BIN)/python" -m benchmarks $(ARGS)
