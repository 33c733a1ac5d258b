"""The processes that share a run: one, or the ranks that torchrun started."""

import atexit
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist

from torch_engsf._errors import InputError

Message = TypeVar("Message")

_PATIENCE = timedelta(minutes=30)  # with a rank that is alive but silent


@dataclass(frozen=True)
class Ranks:
    """Rank 0 leads: it alone writes the run's folder."""

    rank: int = 0
    size: int = 1

    @property
    def leads(self) -> bool:
        """Whether this process is the leader."""
        return self.rank == 0

    def shard(self, batch: int) -> range:
        """This rank's runs. With more ranks than runs, some have none."""
        return range(-(-batch * self.rank // self.size), -(-batch * (self.rank + 1) // self.size))

    def gather(self, items: list[Message]) -> list[Message]:
        """For the leader, everyone's `items` in the order of their runs; for the others, none."""
        if self.size == 1:
            return items
        gathered: list[Any] = [[]] * self.size
        with _contact():
            dist.gather_object(items, gathered if self.leads else None)
        return [item for part in gathered for item in part]

    def broadcast(self, message: Message) -> Message:
        """The leader's `message`."""
        box: list[Any] = [message]
        if self.size > 1:
            with _contact():
                dist.broadcast_object_list(box)
        return cast(Message, box[0])


@contextmanager
def meeting(device: torch.device) -> Iterator[Ranks]:
    """Meet the other ranks, if there are any."""
    if "RANK" not in os.environ or int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Ranks()
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if not dist.is_initialized():  # the jobs of a sweep share one group
        with _contact():
            dist.init_process_group("gloo", timeout=_PATIENCE)  # only host objects are sent
        atexit.register(dist.destroy_process_group)
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size())
    except Exception:
        atexit.unregister(dist.destroy_process_group)  # it may wait for ranks that wait for us
        raise


@contextmanager
def _contact() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise InputError(
            "Lost contact with another rank; its own message, if it left one, tells why. "
            "resume=FOLDER carries on from the last checkpoint."
        ) from error
