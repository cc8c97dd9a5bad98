PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python
INSTALLED := $(VENV)/.installed
# The pair that the published figures were measured with.
TORCH ?= torch==2.14.1 torchvision==0.29.1
# 1: on Linux with no NVIDIA card, try its CPU build first. 0: always take the usual build.
CPU_TORCH ?= 1

.PHONY: demo test install lint wheel paper bench measure gpu train reference

demo: $(INSTALLED)
	$(RUN) -m icrestore.paper demo

test: $(INSTALLED)
	OMP_NUM_THREADS=1 $(RUN) -m pytest --numprocesses logical --maxprocesses 4 --dist worksteal

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(if $(filter 1,$(CPU_TORCH)),$(RUN) .ci/cpu_torch.py $(TORCH))
	$(RUN) -m pip install --quiet $(TORCH) --editable ".[dev]"
	touch $@

lint: $(INSTALLED)
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

wheel: $(INSTALLED)
	$(RUN) -m build

paper: $(INSTALLED)
	$(RUN) -m icrestore.paper tables $(if $(filter 1,$(FULL)),--full) $(if $(filter 1,$(WHOLE)),--whole) \
		$(if $(DENOISER),--denoiser "$(DENOISER)") $(if $(SCHEDULER),--scheduler "$(SCHEDULER)") \
		$(if $(JOBS),--jobs $(JOBS)) $(if $(OUT),--folder "$(OUT)")

bench: $(INSTALLED)
	$(RUN) -m icrestore.paper bench $(WHAT)

measure: $(INSTALLED)
	$(RUN) -m icrestore.paper measure $(WHAT)

# It installs nothing: where there is no environment yet, PYTHON must have the dependencies.
gpu:
	$(if $(wildcard $(INSTALLED)),$(RUN),$(PYTHON)) -m icrestore.benchmarks.gpu $(WHAT)

DATA ?= $(if $(ICRESTORE_DATA),$(ICRESTORE_DATA)/train)
train: $(INSTALLED)
	$(if $(DATA),,$(error give a folder of clean pictures, as in make train DATA=folder))
	OMP_NUM_THREADS=$${OMP_NUM_THREADS:-1} $(RUN) -m icrestore.training "$(DATA)" $(NETWORK) \
		$(if $(MINUTES),--minutes $(MINUTES)) $(if $(OUT),--out "$(OUT)") \
		$(if $(filter 1,$(SCRATCH)),--scratch) $(if $(JOBS),--jobs $(JOBS)) $(if $(BEGIN),--begin $(BEGIN)) \
		$(if $(PAUSE),--pause-after $(PAUSE)) $(if $(PACK),--pack "$(PACK)")

reference: $(INSTALLED)
	$(RUN) -m icrestore.cli.reference > docs/commands.md
