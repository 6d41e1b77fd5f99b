"""Libraries that only some features need."""

import importlib
from typing import Any


def require(module: str, purpose: str, package: str | None = None) -> Any:
    """Import `module`, or say how to get it. `package` is its name on PyPI, if that differs."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        # A library that is there but broken has a better message of its own.
        if error.name != module:
            raise
        package = package or module
        raise ImportError(f"{purpose} needs {package}. Run: pip install {package}") from None
