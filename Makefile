# Each stage is a file under $(WORK), so only what is stale is made again. `make help` lists the targets.

PYTHON     ?= python3
VENV       ?= .venv
WORK       ?= work
MUSIC      ?= $(WORK)/music
TRACKS     ?= $(WORK)/distinct.csv
DIFFICULTY ?= hard
CHUNKS     ?= 100
DATASET    := $(WORK)/$(DIFFICULTY)_$(CHUNKS)
MATCHER    ?= baseline
MATCHERS   ?= $(MATCHER)
SIZE       ?= small
SPEECH     ?= $(WORK)/speech
MATCHES_ORIGIN := $(origin MATCHES)
MATCHES    ?= $(DATASET).$(basename $(notdir $(MATCHER))).csv

BIN      := $(VENV)/bin
AFBENCH  ?= $(BIN)/afbench
READY    := $(if $(filter $(BIN)/afbench,$(AFBENCH)),$(VENV)/.runs)
STANDARD := $(foreach chunks,100 1000 20000,$(foreach level,easy medium hard,$(level)_$(chunks)))
NAMES    := $(sort $(STANDARD) $(DIFFICULTY)_$(CHUNKS))

# From a name such as hard_100: the profile, the chunks, and a seed that never changes (3100).
profile = $(firstword $(subst _, ,$1))
chunks  = $(lastword $(subst _, ,$1))
seed    = $(or $(SEED),$(or $(SEED_$(call profile,$1)),4)$(call chunks,$1))
SEED_easy   := 1
SEED_medium := 2
SEED_hard   := 3
options = --profile $(call profile,$1) -n $(call chunks,$1) -s $(call seed,$1) $(GENERATE_FLAGS)

# Makes TARGET.new the target only if they differ, so that a changed setting makes things stale.
remember = { cmp -s $@.new $@ && rm $@.new || mv $@.new $@; }
quoted   = '$(subst ','\'',$1)'
# Prints a digest of the files that its flags name. It changes even if one is replaced by an older file.
DESCRIBE := $(PYTHON) $(call quoted,$(dir $(lastword $(MAKEFILE_LIST)))scripts/describe_inputs.py)

MAKEFLAGS += --no-builtin-rules
.PHONY: help demo test test-slow simulate lint music speech benchmark tracks dataset datasets evaluate report always $(STANDARD)

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-10s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)
	@echo "  One standard dataset alone: make hard_1000"
	@echo "  Settings: MUSIC=$(MUSIC) DIFFICULTY=$(DIFFICULTY) CHUNKS=$(CHUNKS) MATCHER=$(MATCHER) WORK=$(WORK)"
	@echo "            TRACKS (a list, in place of MUSIC), SEED, GENERATE_FLAGS, MATCHES, REFERENCE_MATCHES"
	@echo "            MATCHERS=$(MATCHERS) SIZE=$(SIZE) SPEECH=$(SPEECH) RUN_FLAGS"

demo: $(READY) ## Set up, and run the whole pipeline on synthetic music
	$(AFBENCH) demo

test: $(VENV)/.develops ## Set up, and run the tests
	@scripts/install_system_packages.sh --required ffmpeg rubberband-cli tap-plugins chromium
	$(BIN)/pytest -q -n auto --dist worksteal -m "not slow"

test-slow: $(VENV)/.develops $(VENV)/.trains ## Run the long tests: the docs' commands, whole runs, clusters, many cases of one kind
	@scripts/install_system_packages.sh --required ffmpeg rubberband-cli tap-plugins chromium
	$(BIN)/pytest -q -n auto --dist worksteal -m slow

simulate: $(VENV)/.develops ## Check the intervals, the paired tests and the suite's power by simulation
	OPENBLAS_NUM_THREADS=1 $(BIN)/python scripts/simulate_statistics.py
	OPENBLAS_NUM_THREADS=1 $(BIN)/python scripts/simulate_suite.py
	OPENBLAS_NUM_THREADS=1 $(BIN)/python scripts/simulate_budget.py

lint: $(VENV)/.develops ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32 afbench
	$(BIN)/lint-imports --no-cache

music: ## Fetch 91 freely licensed tracks from Debian's packages into MUSIC
	scripts/get_music.sh $(call quoted,$(MUSIC))

speech: $(READY) ## Make running speech from Debian's telephone prompts, in SPEECH
	scripts/get_speech.sh $(call quoted,$(SPEECH)) $(BIN)/python

benchmark: $(READY) ## Rank MATCHERS on MUSIC with the whole suite at SIZE, and with SPEECH if it is there
	$(AFBENCH) run $(call quoted,$(MUSIC)) --out $(WORK)/benchmark --size $(SIZE) $(MATCHERS:%=--matcher %) \
	  $(if $(wildcard $(SPEECH)),--speech-dir $(SPEECH)) $(RUN_FLAGS)

tracks: $(TRACKS) ## List MUSIC, and drop tracks that match each other
dataset: $(DATASET).zip ## Make and zip one dataset of DIFFICULTY (or any built-in profile) with CHUNKS
datasets: $(STANDARD) ## Make easy, medium and hard with 100, 1,000 and 20,000 chunks
$(STANDARD): %: $(WORK)/%.zip

evaluate: $(DATASET).scores.txt report ## Score MATCHES, by default those of MATCHER, against that dataset, and make the report
	@grep -E 'results$$|TOTAL$$' $<
	@echo "Every row is in $<"

report: $(DATASET).html ## Only the report: one page to open in a browser
	@echo "Open $<"

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runs: pyproject.toml constraints.txt | $(BIN)/pip
	@scripts/install_system_packages.sh ffmpeg rubberband-cli tap-plugins
	$(BIN)/pip install --quiet -c constraints.txt -e .
	@touch $@

$(VENV)/.develops: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	@touch $@

# PyTorch is large, and only the contrastive example needs it. It waits its turn, since two pips cannot share a venv.
$(VENV)/.trains: constraints.txt | $(VENV)/.develops
	$(BIN)/pip install --quiet -c constraints.txt torch
	@touch $@

$(WORK)/.:
	@mkdir -p $(WORK)

$(WORK)/.music: always | $(WORK)/.
	@test -d $(call quoted,$(MUSIC)) || { echo "No folder" $(call quoted,$(MUSIC))"; set MUSIC, or run 'make music'." >&2; exit 1; }
	@$(DESCRIBE) --folder=$(call quoted,$(MUSIC)) > $@.new && $(remember)

$(WORK)/tracks.csv: $(WORK)/.music | $(READY)
	$(AFBENCH) tracks $(call quoted,$(MUSIC)) -o $@

$(WORK)/.filter: always $(REFERENCE_MATCHES) | $(WORK)/.
	@$(DESCRIBE) $(REFERENCE_MATCHES:%=--file=%) > $@.new && $(remember)

$(WORK)/distinct.csv: $(WORK)/tracks.csv $(WORK)/.filter $(REFERENCE_MATCHES) | $(READY)
	$(AFBENCH) filter $(if $(REFERENCE_MATCHES),-m $(REFERENCE_MATCHES)) $< $@

$(NAMES:%=$(WORK)/.%.options): $(WORK)/.%.options: always $(TRACKS) | $(WORK)/.
	@echo $(call quoted,$(TRACKS) $(call options,$*)) > $@.new
	@$(DESCRIBE) $(TRACKS:%=--tracks=%) $(call options,$*) >> $@.new && $(remember)

$(NAMES:%=$(WORK)/%/annotations.csv): $(WORK)/%/annotations.csv: $(TRACKS) $(WORK)/.%.options | $(READY)
	$(AFBENCH) generate $(TRACKS) --out $(@D) --overwrite $(call options,$*)

$(NAMES:%=$(WORK)/%/references): $(WORK)/%/references: $(WORK)/%/annotations.csv | $(READY)
	$(AFBENCH) link $(TRACKS) -a $< -r $@
	@touch $@

$(NAMES:%=$(WORK)/%.zip): $(WORK)/%.zip: $(WORK)/%/references | $(READY)
	$(AFBENCH) package $(WORK)/$* -o $@

# Only `match` can tell whether a matcher has changed, so it always runs. A MATCHES that the user sets has no rule.
ifeq ($(MATCHES_ORIGIN),undefined)
$(MATCHES): always $(DATASET)/references | $(READY)
	$(AFBENCH) match $(DATASET) --matcher $(MATCHER) -o $@
endif

$(WORK)/.matches: always $(MATCHES) | $(WORK)/.
	@$(DESCRIBE) $(MATCHES:%=--file=%) > $@.new && $(remember)

$(DATASET).scores.txt: $(DATASET)/annotations.csv $(MATCHES) $(WORK)/.matches | $(READY)
	$(AFBENCH) evaluate -a $< -m $(MATCHES) > $@.new || { rm $@.new; exit 1; }
	@mv $@.new $@

$(DATASET).html: $(DATASET)/references $(MATCHES) $(WORK)/.matches | $(READY)
	$(AFBENCH) report -a $(DATASET)/annotations.csv $(MATCHES) --dataset $(DATASET) -o $@
