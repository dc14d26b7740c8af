"""This package is afbench's built-in baseline matcher, a fingerprinting system that tolerates tempo and pitch changes.

It works in four steps:

1. `peaks` finds the peaks of a spectrogram that has a logarithmic frequency axis.
2. `quads` groups the peaks into sets of four, called quads, and hashes the shape of each quad.
3. `index` stores the hashes of the references, and looks up the hashes of a query.
4. `search` uses the matching hashes to propose alignments of the query with a reference. It then checks each alignment
   peak by peak.

`fingerprints` caches the peaks and hashes of each reference, and `run` applies the four steps to lists of files.

On a logarithmic frequency axis, a change of pitch moves all the peaks up or down by the same distance. A change of
tempo multiplies all the times between peaks by the same factor. A quad's shape, which is the relative position of its
peaks, is unaffected by either change. The ideas come from Six and Leman, "Panako: A Scalable Acoustic Fingerprinting
System Handling Time-Scale and Pitch Modification", and from Sonnleitner and Widmer, "Robust Quad-Based Audio
Fingerprinting".
"""

# afbench measures a matcher's cost by timing its process. That leaves out any work that was cached or done on a
# cluster. The baseline therefore reports the time for that work in a file with this name, next to its output.
WORK_DONE_ELSEWHERE = "work-done-elsewhere.json"
