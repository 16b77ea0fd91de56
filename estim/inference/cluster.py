"""The parallel map on a Dask cluster, whose workers need the same version of estim."""

import pickle
import uuid
from collections.abc import Callable, Iterator
from typing import Any

from estim import __version__
from estim.inference.parallel import one_thread
from estim.messages import InputError

_CLIENTS: dict[str, Any] = {}
_PATIENCE = 30


def remember(client: Any) -> str:
    _CLIENTS[address := str(client.scheduler.address)] = client
    return address


def cluster_map(function: Callable[[Any], Any], items: list[Any], address: str) -> Iterator[Any]:
    client = _connect(address)
    name = f"estim-{uuid.uuid4().hex}"
    import cloudpickle

    # The function is the result of a task, not scattered data, so it outlives a lost worker.
    shared = client.submit(_open, cloudpickle.dumps(function), __version__, key=f"open-{name}")
    # Keys of a group of their own make Dask spread the items, not keep them beside the function.
    keys = [(name, n) for n in range(len(items))]
    futures = client.map(_apply, items, function=shared, key=keys)
    try:
        for number, future in enumerate(futures):
            yield future.result()
            futures[number] = None
    finally:
        client.cancel([task for task in (shared, *futures) if task is not None])


class _Shared:
    """A function that moves between workers as the bytes sent, since pickle refuses closures."""

    def __init__(self, payload: bytes) -> None:
        self._payload, self.function = payload, pickle.loads(payload)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Shared, (self._payload,)


def _open(payload: bytes, version: str) -> _Shared:
    if version != __version__:
        raise InputError(
            f"A Dask worker has estim {__version__}, not {version}. Install the same on all."
        )
    return _Shared(payload)


def _apply(item: Any, function: _Shared) -> Any:
    with one_thread():
        return function.function(item)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        advice = 'Install estim with its extra: pip install ".[dask]".'
        raise InputError(f"A cluster needs Dask. {advice}") from None
    try:
        if address not in _CLIENTS or _CLIENTS[address].status != "running":
            _CLIENTS[address] = Client(address, timeout=_PATIENCE, set_as_default=False)
        _CLIENTS[address].wait_for_workers(1, timeout=4 * _PATIENCE)
    except (OSError, ValueError):
        raise InputError(
            f"No Dask scheduler with a worker answers at {address}. Start them, or check "
            "the address."
        ) from None
    return _CLIENTS[address]
