"""Methods that run on a given schedule and hardware, whatever the model and this machine would get."""

from dataclasses import replace

from jaxmsp.methods.cutting_plane.doasa import Automatic
from jaxmsp.runtime.placement import Placement

LARGE_TREE = {"algorithm": "sampled", "evaluates_tree": False}  # a small tree is then trained like a large one


def scheduled(method=Automatic, *, cores=None, device=None, **changes):
    """The class of `method` with these `changes` to its schedule.

    `cores` is how many threads its workers get. `device` may be "apart", for a CPU that is treated as a device apart
    from the host, or "lock step", for one that also solves as a GPU does.
    """

    class Scheduled(method):
        def start(self, task):
            context = task.context
            if cores:
                context.crew = replace(context.crew, threads=cores)
            if device:
                context.placement = Placement(context.placement.devices, lock_step=device == "lock step")
                context.placement.in_place = False
            return super().start(task)

        def schedule(self, passes):
            return replace(super().schedule(passes), **changes)

    return Scheduled
