"""signalled.py SIGNAL COUNT ARGUMENT...: dcdft, which gets a signal just before it looks for one for the COUNTth time.

A signal from outside arrives at a moment that depends on the machine's load.
"""

import itertools
import os
import sys

from dcdft_cli.main import main
from dcdft_cli.runs.interrupts import Interrupts

number, moment = map(int, sys.argv[1:3])
looks, poll = itertools.count(1), Interrupts.poll


def poll_after_signal(interrupts, settings):
    if next(looks) == moment:
        os.kill(os.getpid(), number)
    return poll(interrupts, settings)


Interrupts.poll = poll_after_signal
main(sys.argv[3:])
