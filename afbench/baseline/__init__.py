"""This package is afbench's built-in baseline matcher, a fingerprinting system that tolerates tempo and pitch changes.

It works in four steps:

1. `peaks` finds the peaks of a spectrogram that has a logarithmic frequency axis.
2. `quads` groups the peaks into sets of four, called quads, and hashes the shape of each quad.
3. `index` stores the hashes of the references, which `fingerprints` computes and caches, and looks up those of a query.
4. `search` lets the matching hashes vote for alignments of the query with a reference, and checks each alignment peak
   by peak.

`run` applies these steps to lists of files.

On a logarithmic frequency axis, a change of pitch shifts the peaks and a change of tempo stretches them in time, so the
shape of a quad survives both. The ideas come from Six and Leman, "Panako: A Scalable Acoustic Fingerprinting System
Handling Time-Scale and Pitch Modification", and from Sonnleitner and Widmer, "Robust Quad-Based Audio Fingerprinting".
"""

# The cost of an index step or a query step is measured on its local process. If the step reused cached work or sent
# work to a cluster, it writes the cost of that work to a file with this name, next to its output.
WORK_DONE_ELSEWHERE = "work-done-elsewhere.json"
