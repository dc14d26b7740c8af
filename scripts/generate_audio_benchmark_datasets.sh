#!/usr/bin/env bash
# The toolkit's name for `make datasets`: the nine standard datasets, in the current folder.
# usage: generate_audio_benchmark_datasets.sh [TRACKS.csv [NAME...]]     (a name is, for example, hard_100)
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
names=("${@:2}")
exec make -f "$project/Makefile" AFBENCH="${AFBENCH:-afbench}" WORK=. TRACKS="${1:-fma_tracks.csv}" "${names[@]:-datasets}"
