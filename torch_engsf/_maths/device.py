"""What may be asked of a device: the precision of its products, and whether to wait for it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

_MAY_WAIT = ContextVar("may_wait", default=True)


def may_read(x: Tensor) -> bool:
    """Whether code may branch on the values of `x`."""
    if torch.compiler.is_compiling() or x.is_meta or type(x) is not Tensor:
        return False
    return _MAY_WAIT.get()


@contextmanager
def without_waiting() -> Iterator[None]:
    """Make `may_read` false, so that nothing waits for a GPU."""
    token = _MAY_WAIT.set(False)
    try:
        yield
    finally:
        _MAY_WAIT.reset(token)


def has_fused_attention(dtype: torch.dtype, device: torch.device | None) -> bool:
    """Whether attention runs without storing its weights; for no `device`, whether on all."""
    return dtype != torch.float64 or (device is not None and device.type == "cpu")


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Suspend autocast and TF32, which would give the filter's own products three digits."""
    autocast = device.type != "meta" and torch.is_autocast_enabled(device.type)
    if torch.compiler.is_compiling() or not _products_are_rounded():
        return torch.autocast(device.type, enabled=False) if autocast else nullcontext()
    return _full_precision(device, autocast)


def exact_products() -> AbstractContextManager[Any]:
    """Suspend TF32 alone. Compiled code cannot do so for itself, and is called within this."""
    if torch.compiler.is_compiling() or not _products_are_rounded():
        return nullcontext()
    return _exact_products()


def _backends() -> tuple[Any, Any]:
    return torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]


def _products_are_rounded() -> bool:
    return any(backend.fp32_precision in ("tf32", "bf16") for backend in _backends())


@contextmanager
def _full_precision(device: torch.device, autocast: bool) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(_exact_products())
        if autocast:
            stack.enter_context(torch.autocast(device.type, enabled=False))
        yield


@contextmanager
def _exact_products() -> Iterator[None]:
    # Torch has an older and a newer switch, and refuses to read the older while they disagree.
    newer = [backend.fp32_precision for backend in _backends()]
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:
        older = "highest"
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for backend, precision in zip(_backends(), newer, strict=True):
            backend.fp32_precision = "none"  # follow the general setting, if it did before
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision
