"""The exit codes."""

from enum import IntEnum


class Exit(IntEnum):
    RESULT = 0
    BUG = 1
    BAD_INPUT = 2
    NO_OPTIMUM = 3
    LOST_PROCESS = 4  # of a run on many hosts
    INTERRUPTED = 130  # what a shell reports for SIGINT
    BROKEN_PIPE = 141  # and for SIGPIPE
