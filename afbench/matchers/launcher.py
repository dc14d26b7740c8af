"""Start a program, and measure the total CPU time of the program and all its descendant processes.

Usage: python launcher.py REPORT PROGRAM [ARGUMENT...]

A child process's CPU time is added to its parent's total only if the parent waits for the child to end. The time of a
child that outlives its parent would therefore not be counted. On Linux, this script adopts such orphaned processes and
waits for them too.

The script appends two lines of JSON to the file REPORT. The first holds the exit status (or the reason why the program
could not start) and is written when the program ends. The second holds the CPU time and is written when the last
descendant has ended.
"""

import json
import os
import subprocess
import sys

# This `prctl` option makes the calling process adopt its orphaned descendants.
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
