"""All that differs between Windows and other systems when solvers are started and ended."""

from __future__ import annotations

import contextlib
import ctypes
import errno
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from rareflow.errors import ModelError

WINDOWS = sys.platform == "win32"

# What Windows starts without being told the ending, in its own order.
_ENDINGS = (".com", ".exe", ".bat", ".cmd")
# cmd.exe acts on these even between quotes, and has no escape for them that a batch file would not see.
_BEYOND_QUOTING = re.compile(r'["%\x00-\x1f]')
_NEEDS_NO_QUOTES = re.compile(r"[\w.+:/\\-]+")
# CREATE_SUSPENDED, so that it starts nothing before it is in its job; CREATE_NEW_PROCESS_GROUP, for Ctrl-C.
_CREATION_FLAGS = 0x4 | 0x200
# KILL_ON_JOB_CLOSE; DIE_ON_UNHANDLED_EXCEPTION, for no dialog after a crash; BREAKAWAY_OK, like setsid.
_JOB_LIMITS = 0x2000 | 0x400 | 0x800
_EXTENDED_LIMITS, _SYNCHRONIZE, _FOR_EVER, _THIS_PROCESS = 9, 0x100000, 0xFFFFFFFF, -1
# Each line lists the process groups that are running. The input ends when this process dies.
_WATCH = "while read line; do groups=$line; done; for group in $groups; do kill -s KILL -- -$group; done"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def split(line: str) -> list[str]:
    """The words of a command. Either kind of quote groups; on Windows a backslash escapes nothing."""
    lexer = shlex.shlex(line, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if WINDOWS:
        lexer.escape = ""
    return list(lexer)


def join(words: Iterable[str]) -> str:
    """A command for a person to paste into this system's shell. cmd.exe knows no single quotes."""
    if not WINDOWS:
        return shlex.join(words)
    return " ".join(word if _NEEDS_NO_QUOTES.fullmatch(word) else f'"{word}"' for word in words)


def unquoted(line: str) -> str:
    """The line with an underscore for each part that `split` takes as quoted or escaped."""
    return re.sub(r"""'[^']*'|"[^"]*\"""" if WINDOWS else r"""\\.|'[^']*'|"(?:\\.|[^"\\])*\"""", "_", line)


def names_a_path(word: str) -> bool:
    return "/" in word or (WINDOWS and "\\" in word)


def is_executable(path: Path) -> bool:
    return os.path.isfile(path) and (path.suffix.lower() in _ENDINGS if WINDOWS else os.access(path, os.X_OK))


def program_at(path: Path) -> Path | None:
    """The file that runs under this name. On Windows, `solve` may be solve.exe or solve.bat."""
    endings = ("", *_ENDINGS) if WINDOWS else ("",)
    return next(filter(is_executable, (Path(f"{path}{ending}") for ending in endings)), None)


def installed(name: str, environment: Mapping[str, str]) -> Path | None:
    """The program of this name on the environment's PATH."""
    return next(
        filter(None, (program_at(Path(place, name)) for place in os.get_exec_path(environment))), None
    )


def environment_with(settings: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Ours, with these changes. Windows ignores the case of a name, and Python holds them in capitals."""
    return {**os.environ, **{name.upper() if WINDOWS else name: value for name, value in settings}}


def batch_line(words: Sequence[str]) -> str:
    """What cmd.exe needs after its own name to run a batch file, with each word as text and no more."""
    quoted = [word if _NEEDS_NO_QUOTES.fullmatch(word) else f'"{word}"' for word in words]
    for word, written in zip(words, quoted):
        # A program that the file hands its words to would take \" for a quote, and run two words together.
        if fault := _BEYOND_QUOTING.search(word) or re.search(r'\\(?="$)', written):
            raise ModelError(
                "bad-solver-setting",
                f"a batch file cannot be given '{word}': cmd.exe would not keep its {fault[0]} as text",
                "write that word in the batch file itself, or run the program without one",
            )
    # No AutoRun commands, no expansion of !name!, and only the outer pair of quotes is removed.
    return f'/d /v:off /s /c "{" ".join(quoted)}"'


def link(path: Path, target: Path) -> None:
    """A symbolic link, or a copy of its target where the disk has no links.

    On Windows it is always a copy: only some users may make links there, and a model must run alike for all.
    """
    if not WINDOWS:
        with contextlib.suppress(OSError):
            path.symlink_to(os.path.relpath(target, path.parent))
            return
    if target.is_file():
        shutil.copy(target, path)
    elif target.is_dir() and not path.is_relative_to(target):
        shutil.copytree(target, path)


def ending(status: int) -> str:
    """Completes "The solver ..." for an exit status other than 0."""
    if status < 0:
        return f"was killed by signal {-status} ({signal.strsignal(-status)})"
    # Windows reports a crash as an exit code, which people know and look up in hexadecimal.
    return f"ended with exit code 0x{status:08X}" if status >> 31 else f"ended with exit code {status}"


class ProcessTree:
    """A running program, with all that it starts. It hears no Ctrl-C: we end it ourselves."""

    def __init__(
        self,
        words: Sequence[str],
        folder: Path,
        environment: Mapping[str, str],
        out: IO[bytes],
        err: IO[bytes],
    ) -> None:
        try:
            self._process = subprocess.Popen(
                _windows_command(words, folder, environment) if WINDOWS else words,
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=not WINDOWS,
                creationflags=_CREATION_FLAGS if WINDOWS else 0,
            )
        except OSError as error:
            if WINDOWS:
                error.filename = words[0]
            raise
        self.pid, self.wait = self._process.pid, self._process.wait
        self._jobs: list[int] = []  # Of which any thread can take the one, so that it is closed once.
        if WINDOWS:
            handle = int(vars(self._process)["_handle"])
            self._jobs += filter(None, [_job_holding(handle)])
            _windows("NtResumeProcess", handle, library="ntdll")

    def end(self) -> None:
        if not WINDOWS:
            end_group(self.pid)
            return
        with contextlib.suppress(OSError):
            self._process.kill()  # Before its job closes, which would give it the exit code 0.
        with contextlib.suppress(IndexError):
            _windows("CloseHandle", self._jobs.pop())


class Watchdog:
    """Ends the programs if this process dies unwarned: one that hangs would hold its licence for ever.

    Windows needs none, as it closes a dead process's jobs.
    """

    def __init__(self) -> None:
        self._shell: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        if WINDOWS or self._shell:
            return
        # It is a last resort: without a shell, or once it has been killed, the calls go on.
        with contextlib.suppress(OSError):
            self._shell = subprocess.Popen(
                ["/bin/sh", "-c", _WATCH],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )

    def watch(self, running: Iterable[ProcessTree]) -> None:
        if self._shell and self._shell.stdin:
            with contextlib.suppress(OSError):
                self._shell.stdin.write(f"{' '.join(str(tree.pid) for tree in running)}\n".encode())

    def close(self) -> None:
        shell, self._shell = self._shell, None
        if shell:
            with shell:
                shell.kill()

    __del__ = close


def lead_group(parent: int) -> None:
    """Make this worker deaf to Ctrl-C, and end it with all that it started when `parent` is gone."""
    if WINDOWS:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        _job_holding(_THIS_PROCESS)
    else:
        os.setsid()
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()


def end_group(leader: int) -> None:
    """End what a leader started, which may outlive it. On Windows, that ends with the leader."""
    if not WINDOWS:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)


def _follow(parent: int) -> None:
    """Die with the parent, which cannot clean up after `kill -9`."""
    if WINDOWS:
        _windows("WaitForSingleObject", _windows("OpenProcess", _SYNCHRONIZE, 0, parent), _FOR_EVER)
        os._exit(1)
    while os.getppid() == parent:
        time.sleep(0.5)
    end_group(0)


def _windows_command(words: Sequence[str], folder: Path, environment: Mapping[str, str]) -> str:
    """Left alone, Windows would look in our folder and not the call's, and only for an .exe."""
    name, *rest = words
    program = program_at(folder / name) if names_a_path(name) else installed(name, environment)
    if program is None:
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
    if program.suffix.lower() not in (".bat", ".cmd"):
        return subprocess.list2cmdline([program.absolute(), *rest])
    # Not by the scratch folder's path, which might hold a character that cmd.exe acts on.
    script = f".\\{program.relative_to(folder)}" if program.is_relative_to(folder) else program.absolute()
    shell = Path(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32", "cmd.exe")
    return f'"{shell}" {batch_line([str(script), *rest])}'


def _job_holding(process: int) -> int:
    """A job object, which ends the process and its descendants when it is closed; or 0."""
    # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, of which only the flags are set, after two 64-bit times.
    limits = (ctypes.c_uint32 * (36 if sys.maxsize >> 32 else 28))(0, 0, 0, 0, _JOB_LIMITS)
    if job := _windows("CreateJobObjectW", 0, 0):
        _windows("SetInformationJobObject", job, _EXTENDED_LIMITS, ctypes.addressof(limits), 4 * len(limits))
        _windows("AssignProcessToJobObject", job, process)
    return job


def _windows(function: str, *arguments: int, library: str = "kernel32") -> int:
    """Call the Windows API. Every argument and result that we use fits a pointer."""
    call: Any = getattr(vars(ctypes)["WinDLL"](library), function)
    call.restype = ctypes.c_void_p
    return call(*map(ctypes.c_void_p, arguments)) or 0
