"""Tie a child process's life to its parent's."""

import multiprocessing
import os
import signal
import threading


def follow_parent() -> None:
    """In a `multiprocessing` child, leave Ctrl-C to the parent, and end when it does."""
    parent = multiprocessing.parent_process()
    if parent is None:
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "setpgrp"):  # So that a SIGTERM to the parent's group is left to it as well.
        os.setpgrp()

    def watch() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
