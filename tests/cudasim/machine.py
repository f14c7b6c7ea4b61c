"""Devices, streams and events. Work runs at once, but only orders that CUDA promises may be used."""

import itertools
import threading
import time
from dataclasses import dataclass, field


class SimulatorError(RuntimeError):
    """The program did something that would be undefined on a real GPU."""


class OutOfMemoryError(MemoryError):
    """Stands in for cupy.cuda.memory.OutOfMemoryError."""


@dataclass
class Machine:
    """One simulated computer, and the logs of what happened on it."""

    devices: int = 1
    memory: float = float("inf")
    order: str = "shuffled"
    count_traffic: bool = False
    capability: int = 80
    multiprocessors: int = 8
    shared_limit: int = 64 << 10  # As on sm_75.
    dry_run: bool = False
    launch_log: list = field(default_factory=list)
    transfer_log: list = field(default_factory=list)  # (direction, bytes, device, pinned)
    compile_log: list = field(default_factory=list)
    sync_log: list = field(default_factory=list)
    allocated: int = 0
    peak: int = 0
    host_clock: dict = field(default_factory=dict)  # What the host has waited for.
    pending: list = field(default_factory=list)  # (stream, tick, what to do once it is waited for)
    null_streams: dict = field(default_factory=dict)
    thread: threading.local = field(default_factory=threading.local)

    def wait_for(self, clock, cause):
        with lock:
            self.sync_log.append(cause)
            merge(self.host_clock, clock)
            due = [item for item in self.pending if self.host_clock.get(item[0], 0) >= item[1]]
            self.pending = [
                item for item in self.pending if self.host_clock.get(item[0], 0) < item[1]
            ]
        for *_, action in due:
            action()


lock = threading.RLock()
machines = [Machine()]
_stream_numbers = itertools.count(16)


def machine():
    return machines[-1]


def merge(clock, other):
    for stream, tick in other.items():
        clock[stream] = max(clock.get(stream, 0), tick)


def current_device():
    return getattr(machine().thread, "devices", [0])[-1]


class Device:
    def __init__(self, device=None):
        self.id = current_device() if device is None else getattr(device, "id", device)

    @property
    def compute_capability(self):
        return str(machine().capability)

    @property
    def attributes(self):
        return {
            "MultiProcessorCount": machine().multiprocessors,
            "MaxSharedMemoryPerBlockOptin": machine().shared_limit,
        }

    def __enter__(self):
        if not 0 <= self.id < machine().devices:
            raise SimulatorError(f"invalid device ordinal {self.id}")
        vars(machine().thread).setdefault("devices", [0]).append(self.id)
        return self

    def __exit__(self, *args):
        machine().thread.devices.pop()

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def __hash__(self):
        return self.id

    def __repr__(self):
        return f"<simulated CUDA Device {self.id}>"


class Stream:
    """Ordered only against what it waits for; stricter than CUDA about the default stream."""

    def __init__(self, null=False, non_blocking=False):
        self.ptr = 0 if null else next(_stream_numbers)
        self.device_id = current_device()
        self._clock = {}

    def __enter__(self):
        if self.device_id != current_device():
            raise SimulatorError("a stream was made current on another device than its own")
        _stream_stack().append(self)
        return self

    def __exit__(self, *args):
        _stream_stack().pop()

    def synchronize(self):
        machine().wait_for(self._clock, "stream")

    def record(self, event=None):
        event = event or Event()
        event.record(self)
        return event

    def wait_event(self, event):
        with lock:
            merge(self._clock, event._clock)

    def _enqueue(self, reads=(), writes=()):
        """Account for one operation on allocations, and return its place in this stream."""
        with lock:
            merge(self._clock, machine().host_clock)
            self._clock[self] = tick = self._clock.get(self, 0) + 1
            for memory in (*reads, *writes):
                if memory.device != self.device_id:
                    raise SimulatorError(
                        f"an array on device {memory.device} was used while device {self.device_id} is current"
                    )
                if memory.writer and self._clock.get(memory.writer[0], 0) < memory.writer[1]:
                    raise SimulatorError(
                        "an array was used without waiting for the stream that writes it"
                    )
            for memory in writes:
                memory.writer = self, tick
            return tick


def _stream_stack():
    return vars(machine().thread).setdefault("streams", {}).setdefault(current_device(), [])


def get_current_stream():
    stack = _stream_stack()
    with lock:
        return (
            stack[-1]
            if stack
            else machine().null_streams.setdefault(current_device(), Stream(null=True))
        )


class Event:
    def __init__(self, block=False, disable_timing=False):
        self._clock, self._time = {}, None

    def record(self, stream=None):
        with lock:
            self._clock = dict((stream or get_current_stream())._clock)
        self._time = time.perf_counter()

    def synchronize(self):
        machine().wait_for(self._clock, "event")


def get_elapsed_time(start_event, end_event):
    """Host time spent simulating, which says nothing about a GPU."""
    if any(machine().host_clock.get(stream, 0) < tick for stream, tick in end_event._clock.items()):
        raise SimulatorError("an event was timed before it was waited for")
    return 1000 * (end_event._time - start_event._time)
