"""One rank of a measured run: `worker.py MODULE FUNCTION ARGUMENTS FOLDER`.

It imports little, so that a run's time and memory are those of the function that it calls.
"""

import json
import os
import pickle
import sys
from importlib import import_module
from pathlib import Path


def command_line(arguments: list[str]) -> int:
    from mpidyk.cli.main import main

    return main(arguments)


def warm_caches() -> None:
    """Importing a module compiles it and its kernels."""
    from contextlib import suppress
    from pkgutil import walk_packages

    import mpidyk

    for module in walk_packages(mpidyk.__path__, "mpidyk."):
        if module.name.split(".")[1] not in ("__main__", "examples"):
            with suppress(ImportError):
                import_module(module.name)


def peak_bytes() -> int:
    """Not getrusage's figure, which starts from the size of the parent process."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


if __name__ == "__main__":
    module, function, arguments, folder = sys.argv[1:]
    value = getattr(import_module(module), function)(**json.loads(arguments))
    Path(folder, f"{os.getpid()}.rank").write_bytes(pickle.dumps((value, peak_bytes())))
