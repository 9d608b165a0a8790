"""Tie a child process's life to its parent's."""

import ctypes
import multiprocessing
import os
import signal
import sys
import threading

_PR_SET_PDEATHSIG = 1


def follow_parent() -> None:
    """In a `multiprocessing` child: leave Ctrl-C to the parent, and end at once if it is killed."""
    parent = multiprocessing.parent_process()
    if parent is None:
        return
    if hasattr(os, "setpgrp"):
        os.setpgrp()
    if sys.platform == "linux":  # A child that its parent had suspended must wake up to end.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGCONT))

    def watch() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
