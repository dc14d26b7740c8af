"""The baseline matcher: spectral peaks -> quad hashes -> votes -> alignments checked peak by peak.

On a logarithmic frequency axis a change of pitch is a shift and a change of tempo a stretch, so the shape of a
group of peaks survives both. The ideas are those of Six and Leman, "Panako: A Scalable Acoustic Fingerprinting
System Handling Time-Scale and Pitch Modification", and of Sonnleitner and Widmer, "Robust Quad-Based Audio
Fingerprinting".
"""

# A step that took work from the cache, or gave it to a cluster, writes what that cost to this file beside its output.
WORK_DONE_ELSEWHERE = "work-done-elsewhere.json"
