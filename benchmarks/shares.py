"""Where the CPU goes, by part of the package.

python benchmarks/shares.py
"""

import gc
import os
import signal
import sys
import threading
import time
from collections import Counter
from types import FrameType

import overhead
import parts
import subjects

ROUNDS = 20
SDK, COLLECTOR, SENDING = (
    "The SDK's span, and the work itself",
    "The garbage collector",
    "Redacting, encoding and sending",
)
OURS = {
    "_api": "The decorators",
    "_dialects": "Reading the span",
    "_pipeline": "Ancestry, duplicates, cost, run totals, conventions",
    "_metrics": "Counters and histograms",
    "_sampling": "Sampling, and holding spans",
    "_export": "Queueing",
}
_SDK_ENTRIES = ("start_span", "set_attributes", "end")
_CONTEXT_CHANGES = ("attach", "set_span_in_context")


def _part_of(frame: FrameType | None) -> str:
    """The innermost of our parts on the stack, unless that has called the SDK's span or the work itself."""
    while frame is not None:
        module = frame.f_globals.get("__name__", "").split(".")
        is_span = module == ["opentelemetry", "sdk", "trace"] and frame.f_code.co_name in _SDK_ENTRIES
        if is_span or module[0] in ("subjects", "parts") or frame.f_code.co_name in _CONTEXT_CHANGES:
            break
        if module[0] == "agent_otel" and module[1] in OURS:
            return OURS[module[1]]
        frame = frame.f_back
    return SDK


def shares(case: str, url: str) -> dict[str, float]:
    """Each sample is worth the CPU that the main thread has used since the last."""
    os.environ |= overhead.COMMON | overhead.OURS.get(case, {})
    work = subjects.ours(url) if case in overhead.OURS else parts.foreign_work(True, case == "processor alone")
    subjects.repeat(work, subjects.WARM_UP_RUNS)
    seconds: Counter[str] = Counter()
    began, latest = time.process_time() - time.thread_time(), time.thread_time()

    def charge(part: str) -> None:
        nonlocal latest
        before, latest = latest, time.thread_time()
        seconds[part] += latest - before

    def on_collection(phase: str, _info: object) -> None:
        if threading.current_thread() is threading.main_thread():
            charge(_part_of(sys._getframe()) if phase == "start" else COLLECTOR)

    def on_timer(_number: int, frame: FrameType | None) -> None:
        is_collecting = frame is not None and frame.f_code.co_name in ("on_collection", "_track_collector")
        if not is_collecting:
            charge(_part_of(frame))

    gc.callbacks.append(on_collection)
    signal.signal(signal.SIGALRM, on_timer)
    signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
    for _ in range(ROUNDS):
        subjects.repeat(work, subjects.RUNS)
    signal.setitimer(signal.ITIMER_REAL, 0)
    seconds[SENDING] = time.process_time() - time.thread_time() - began
    return {part: used / seconds.total() for part, used in seconds.items()}


def main() -> None:
    url = overhead.start_receiver()
    cases = {case: parts.fresh(shares, case, url) for case in ("ours", "ours at 1%", "processor alone", "other spans")}
    print(f"{'':52}" + "".join(f"{case:>17}" for case in cases))
    for part in (SDK, *OURS.values(), SENDING, COLLECTOR):
        print(f"{part:52}" + "".join(f"{found.get(part, 0):17.0%}" for found in cases.values()))


if __name__ == "__main__":
    main()
