"""The control groups through which containers and schedulers limit a process, on Linux."""

from contextlib import suppress
from pathlib import Path

_SELF = Path("/proc/self")


def folders(controller: str) -> list[Path]:
    """This process's groups, of either version, and those above them, whose limits hold too."""
    found = []
    with suppress(OSError, ValueError):
        mounts = [line.split() for line in (_SELF / "mountinfo").read_text().splitlines()]
        for line in (_SELF / "cgroup").read_text().splitlines():
            _, names, group = line.split(":", 2)
            if names and controller not in names.split(","):
                continue
            for _, _, _, root, place, *_, kind, _, options in mounts:
                fits = controller in options.split(",") if names else kind == "cgroup2"
                if kind.startswith("cgroup") and fits and Path(group).is_relative_to(root):
                    inner = Path(group).relative_to(root)
                    found += [place / part for part in (inner, *inner.parents)]
    return found
