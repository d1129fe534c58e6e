"""How far a state is from the bad set. It steers a search and proves nothing."""

from reach.model.expr import TRUE, Expr, apply, const, walk
from reach.model.problem import Problem


def clearance(problem: Problem) -> tuple[Expr, Expr]:
    """The amount by which the continuous conditions of `avoid` fail, and whether its discrete ones hold."""
    assert problem.avoid is not None
    continuous = {v.name for v in problem.state}
    room: dict[Expr, Expr | None] = {}
    counts: dict[Expr, Expr] = {}
    for node in walk([problem.avoid]):
        room[node], counts[node] = None, TRUE
        parts = [part for arg in node.args if (part := room[arg]) is not None]
        if node.reads.isdisjoint(continuous):
            counts[node] = node
        elif node.op in ("lt", "le"):
            room[node] = apply("sub", *node.args)
        elif node.op == "eq":
            room[node] = apply("abs", apply("sub", *node.args))
        elif node.op == "not" and parts:
            room[node] = apply("neg", *parts)
        elif node.op in ("and", "or") and parts:
            room[node] = apply("max" if node.op == "and" else "min", *parts) if len(parts) > 1 else parts[0]
            counts[node] = apply(node.op, *(counts[arg] for arg in node.args))
    return room[problem.avoid] or const(0), counts[problem.avoid]
