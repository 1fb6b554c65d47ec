"""Answers Ctrl-C at any moment, whatever library is running, with one line and a tidy project."""

import os
import signal
import sys
import threading

STOPPED = 130


def _await_ctrl_c(terminal: int) -> None:
    signal.sigwait({signal.SIGINT})
    # The work goes on until the process ends, and must not complain of its files being taken away.
    nowhere = os.open(os.devnull, os.O_WRONLY)
    for stream in (1, 2):
        os.dup2(nowhere, stream)
    # Until that module is loaded, there is nothing to tidy.
    if tidy_up := getattr(sys.modules.get("jointlife.warehouse.stopping"), "tidy_up", None):
        tidy_up()
    os.write(terminal, b"\nstopped\n" if os.isatty(terminal) else b"stopped\n")
    os._exit(STOPPED)


def answer_ctrl_c() -> None:
    """Later threads and processes inherit the block, so that this one thread gets the signal.

    Windows has no such block, and there KeyboardInterrupt ends the command.
    """
    if hasattr(signal, "pthread_sigmask") and signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        terminal = os.dup(2)  # a project's own dagster.yaml may have Dagster capture 2
        threading.Thread(target=_await_ctrl_c, args=(terminal,), daemon=True).start()
