#!/usr/bin/env bash
# Generate the nine standard datasets in the current folder, by running `make datasets`.
# This script has the name of the equivalent script in Pex's benchmark toolkit.
# usage: generate_audio_benchmark_datasets.sh [TRACKS.csv [NAME...]]     (a name is, for example, hard_100)
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
names=("${@:2}")
exec make -f "$project/Makefile" AFBENCH="${AFBENCH:-afbench}" WORK=. TRACKS="${1:-fma_tracks.csv}" "${names[@]:-datasets}"
