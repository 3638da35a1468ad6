"""Models written in Python."""

from __future__ import annotations

from jaxmsp.model.problem import Problem


class Model:
    """A multistage stochastic linear program."""

    problem: Problem

    @classmethod
    def of(cls, problem: Problem) -> Model:
        """The model of a problem that is already built."""
        model = cls.__new__(cls)
        model.problem = problem
        return model
