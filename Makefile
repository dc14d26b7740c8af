# Each command of the pipeline writes a file under $(WORK), so make repeats only the commands whose inputs have changed.
# `make help` lists the targets and the variables.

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

# These functions derive the profile, the number of chunks and a fixed seed from a dataset's name.
# For example, hard_100 has the profile hard, 100 chunks and the seed 3100.
profile = $(firstword $(subst _, ,$1))
chunks  = $(lastword $(subst _, ,$1))
seed    = $(or $(SEED),$(or $(SEED_$(call profile,$1)),4)$(call chunks,$1))
SEED_easy   := 1
SEED_medium := 2
SEED_hard   := 3
options = --profile $(call profile,$1) -n $(call chunks,$1) -s $(call seed,$1) $(GENERATE_FLAGS)

# `remember` replaces the target with TARGET.new only if the two differ. The files that depend on the target are
# therefore rebuilt only when a variable or an input has changed.
remember = { cmp -s $@.new $@ && rm $@.new || mv $@.new $@; }
quoted   = '$(subst ','\'',$1)'
# DESCRIBE prints a hash that describes the files named in its arguments. Unlike make's own comparison of timestamps,
# it also detects a file that was replaced by an older one.
DESCRIBE := $(PYTHON) $(call quoted,$(dir $(lastword $(MAKEFILE_LIST)))scripts/describe_inputs.py)

MAKEFLAGS += --no-builtin-rules
.PHONY: help demo test test-slow simulate lint docs music speech benchmark tracks dataset datasets evaluate report always $(STANDARD)

help: ## List the targets and the variables
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-10s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)
	@echo "  To build only one of the standard datasets, name it: make hard_1000"
	@echo
	@echo "Variables, which you can set as in 'make dataset CHUNKS=1000':"
	@printf '  %-18s %s\n' \
	  MUSIC $(call quoted,The folder of music (now $(MUSIC))) \
	  WORK "The folder for all output (now $(WORK))" \
	  TRACKS "An existing track list to use instead of MUSIC" \
	  REFERENCE_MATCHES "Your own matches between the tracks, used to remove duplicates" \
	  DIFFICULTY "easy, medium, hard or another built-in profile (now $(DIFFICULTY))" \
	  CHUNKS "The number of chunks in the dataset (now $(CHUNKS))" \
	  SEED "The random seed (by default derived from DIFFICULTY and CHUNKS)" \
	  GENERATE_FLAGS "Extra options for 'afbench generate'" \
	  MATCHER "The matcher for 'make evaluate' (now $(MATCHER))" \
	  MATCHES "An existing matches file to score instead of running MATCHER" \
	  MATCHERS "The matchers for 'make benchmark' (now $(MATCHERS))" \
	  SIZE "The size of the suite: small, standard or large (now $(SIZE))" \
	  SPEECH "The folder of speech recordings (now $(SPEECH))" \
	  RUN_FLAGS "Extra options for 'afbench run'"

demo: $(READY) ## Install afbench and run the whole pipeline on synthetic music
	$(AFBENCH) demo

# The tests start Python hundreds of times, so the package is compiled first, even if PYTHONDONTWRITEBYTECODE is set.
test: $(VENV)/.develops ## Install the development tools and run the quick tests
	@scripts/install_system_packages.sh --required ffmpeg rubberband-cli tap-plugins chromium
	@$(BIN)/python -m compileall -q afbench
	$(BIN)/pytest -q -n auto --dist worksteal -m "not slow"

test-slow: $(VENV)/.develops $(VENV)/.trains $(VENV)/.augments ## Run the slow tests, including the manual's examples and the cluster tests
	@scripts/install_system_packages.sh --required ffmpeg rubberband-cli tap-plugins chromium
	@$(BIN)/python -m compileall -q afbench
	$(BIN)/pytest -q -n auto --dist worksteal -m slow

simulate: $(VENV)/.develops ## Check the confidence intervals, paired tests and statistical power by simulation
	OPENBLAS_NUM_THREADS=1 $(BIN)/python scripts/simulate_statistics.py
	OPENBLAS_NUM_THREADS=1 $(BIN)/python scripts/simulate_suite.py
	OPENBLAS_NUM_THREADS=1 $(BIN)/python scripts/simulate_budget.py
	OPENBLAS_NUM_THREADS=1 $(BIN)/python scripts/simulate_recordings.py

lint: $(VENV)/.develops ## Check the code style, the types and the import rules
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32 afbench
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.develops ## Build the manual as a searchable site in site/, and check its links
	$(BIN)/mkdocs build --strict

music: ## Download 91 freely licensed tracks from Debian's packages into MUSIC
	scripts/get_music.sh $(call quoted,$(MUSIC))

speech: $(READY) ## Download Debian's telephone prompts and join them into continuous speech in SPEECH
	scripts/get_speech.sh $(call quoted,$(SPEECH)) $(BIN)/python

benchmark: $(READY) ## Rank MATCHERS on MUSIC with the default suite, using SPEECH if that folder exists
	$(AFBENCH) run $(call quoted,$(MUSIC)) --out $(WORK)/benchmark --size $(SIZE) $(MATCHERS:%=--matcher %) \
	  $(if $(wildcard $(SPEECH)),--speech-dir $(SPEECH)) $(RUN_FLAGS)

tracks: $(TRACKS) ## List the tracks in MUSIC and remove duplicates
dataset: $(DATASET).zip ## Generate and package one dataset, as set by DIFFICULTY and CHUNKS
datasets: $(STANDARD) ## Build the nine standard datasets: easy, medium and hard with 100, 1,000 and 20,000 chunks
$(STANDARD): %: $(WORK)/%.zip

evaluate: $(DATASET).scores.txt report ## Run MATCHER on the dataset (or read MATCHES), score the matches and write the report
	@grep -E 'results$$|TOTAL$$' $<
	@echo "The full results are in $<"

report: $(DATASET).html ## Like evaluate, but write only the HTML report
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

# PyTorch is installed separately, because it is large and only the contrastive example needs it. This rule runs after
# the other installation, because two pip processes cannot safely write to one virtual environment at once.
$(VENV)/.trains: constraints.txt | $(VENV)/.develops
	$(BIN)/pip install --quiet -c constraints.txt torch
	@touch $@

# The slow tests use audiomentations and pedalboard as effects. audiomentations asks for an older soxr than afbench needs,
# but works with the newer one, so its dependencies are listed here.
$(VENV)/.augments: constraints.txt | $(VENV)/.trains
	$(BIN)/pip install --quiet -c constraints.txt librosa numpy-minmax numpy-rms pedalboard python-stretch
	$(BIN)/pip install --quiet -c constraints.txt --no-deps audiomentations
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

# Only `afbench match` can tell whether a matcher has changed, so this rule always runs. If the user sets MATCHES, the
# rule is not defined, so make never overwrites the user's file.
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
