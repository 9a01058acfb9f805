"""The private side of Dask's executor."""

from typing import Any


def dask_client(executor: Any) -> Any:
    """Return the client behind one of Dask's executors, or None for any other executor."""
    is_dask = type(executor).__module__.startswith("distributed.")
    return getattr(executor, "_client", None) if is_dask else None
