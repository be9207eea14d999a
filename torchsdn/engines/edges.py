"""A graph's links, one by one: time and memory in proportion to the edges, for any measurement and dual."""

from torchsdn.engines.dense import Dense
from torchsdn.engines.problem import Problem


class Edges(Dense):
    """The dense engine never looks at a pair off the graph, so this is that engine where there is a graph."""

    name = "edges"

    @staticmethod
    def refusal(problem: Problem) -> str | None:
        return "a graph, but this model has none" if problem.links is None else None
