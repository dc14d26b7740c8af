"""Run as a script, this starts a program and adds up the CPU time of every process that comes of it: REPORT PROGRAM...

A process's time is booked to the parent that waits for it. On Linux, orphans are given to this one, so none is missed.
A line of JSON goes to REPORT when the program ends, and another when the last of its processes has.
"""

import json
import os
import subprocess
import sys

_PR_SET_CHILD_SUBREAPER = 36

if __name__ == "__main__":
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    with open(sys.argv[1], "a", buffering=1) as report:
        try:
            print(json.dumps({"status": subprocess.call(sys.argv[2:])}), file=report)
        except OSError as error:
            print(json.dumps({"error": error.strerror}), file=report)
        try:
            while hasattr(os, "wait"):
                os.wait()
        except ChildProcessError:
            times = os.times()
            print(json.dumps({"cpu_seconds": times.children_user + times.children_system}), file=report)
