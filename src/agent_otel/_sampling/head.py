"""What the head decision is made from: the sampler that `OTEL_TRACES_SAMPLER` names, and random ids."""

import os
import random

from opentelemetry.sdk.trace import sampling
from opentelemetry.sdk.trace.id_generator import IdGenerator

from agent_otel._compat.providers import with_root
from agent_otel._config import plugins
from agent_otel._config.settings import OnProblem, log_problem
from agent_otel._model.values import number
from agent_otel._runtime import forks
from agent_otel._sampling.threshold import ThresholdSampler

_FOLLOWS_CALLER = "remoteParentSampled:AlwaysOnSampler,remoteParentNotSampled:AlwaysOffSampler"

_random = random.Random()
forks.in_every_child(_random.seed)


class UniqueIds(IdGenerator):
    """Ids that stay unique when the application seeds `random`, as the SDK's own do not."""

    def generate_span_id(self) -> int:
        return _random.getrandbits(64) or 1

    def generate_trace_id(self) -> int:
        return _random.getrandbits(128) or 1

    def is_trace_id_random(self) -> bool:
        return True


def head_from_environment(on_problem: OnProblem = log_problem) -> sampling.Sampler:
    name = os.environ.get("OTEL_TRACES_SAMPLER", "").strip() or "parentbased_always_on"
    argument = os.environ.get("OTEL_TRACES_SAMPLER_ARG", "").strip() or None
    root: sampling.Sampler
    match name.lower().removeprefix("parentbased_"):
        case "always_on":
            root = sampling.ALWAYS_ON
        case "always_off":
            root = sampling.ALWAYS_OFF
        case "traceidratio":
            root = sampling.TraceIdRatioBased(_rate(argument, on_problem))
        case _:
            return _third_party(name, argument, on_problem)
    if name.lower().startswith("parentbased_"):
        return sampling.ParentBased(root)
    return root


def by_threshold(sampler: sampling.Sampler) -> sampling.Sampler:
    """The sampler with our threshold sampler in place of the stock ratio sampler.

    That one picks other traces than the specification's rule does, and gives them no weight.
    """
    if type(sampler) is sampling.TraceIdRatioBased:
        return ThresholdSampler(sampler.rate)
    if isinstance(sampler, sampling.ParentBased):
        return with_root(sampler, by_threshold)
    return sampler


def follows_caller(sampler: sampling.Sampler) -> bool:
    """Whether it repeats a remote parent's decision. Its description is the one public account of its parts."""
    return _FOLLOWS_CALLER in str(sampler.get_description())


def samples_everything(sampler: sampling.Sampler) -> bool:
    return sampler.get_description() == sampling.ALWAYS_ON.get_description()


def _rate(argument: str | None, on_problem: OnProblem) -> float:
    rate = number(argument or 1)
    if rate is None or not 0 <= rate <= 1:
        on_problem(f"OTEL_TRACES_SAMPLER_ARG={argument!r} is not valid: expected a number from 0 to 1")
        return 1
    return rate


def _third_party(name: str, argument: str | None, on_problem: OnProblem) -> sampling.Sampler:
    try:
        sampler = plugins.load("opentelemetry_traces_sampler", name)(argument)
        if not isinstance(sampler, sampling.Sampler):
            raise TypeError("its factory made no Sampler")
    except Exception as error:
        on_problem(f"OTEL_TRACES_SAMPLER={name!r} is not valid: {error}")
        return sampling.DEFAULT_ON
    return sampler
