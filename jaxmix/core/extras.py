"""Optional dependencies."""

import importlib.util


def require(module: str, extra: str) -> None:
    """Raise `ImportError`, naming the extra that supplies `module`, if it is not installed."""
    if importlib.util.find_spec(module) is None:
        raise ImportError(
            f"jaxmix.{extra} needs {module}, which comes with the '{extra}' extra: "
            f"pip install 'jaxmix[{extra}]'",
            name=module,
        )
