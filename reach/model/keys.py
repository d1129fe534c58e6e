"""The fixed keys of a problem file. The reader accepts these alone, and the JSON Schema lists the same."""

TOP = (
    "name",
    "parameters",
    "state",
    "constant",
    "discrete",
    "tables",
    "choice",
    "disturbance",
    "controller",
    "rule",
    "delay",
    "let",
    "next",
    "derivative",
    "time",
    "initial",
    "property",
    "gymnasium",
)
VARIABLE = ("range", "periodic", "unit", "also")
CONSTANT = ("range", "unit", "also")
DISTURBANCE = ("range", "varies")
ALSO = ("unit", "factor")
DISCRETE = ("range", "names")
INITIAL = ("range", "values")
CONTROLLER = (
    "network",
    "output",
    "activations",
    "vecnormalize",
    "count",
    "select",
    "inputs",
    "choose",
    "actions",
    "names",
    "costs",
    "outputs",
    "tolerance",
    "input_tolerance",
    "float32",
)
RULE = ("when", "then")
DELAY = ("min", "max", "initial", "followed")
TIME = ("period", "substeps")
PROPERTY = ("reach", "avoid", "stay", "within", "unlimited", "end", "during", "by_time")
GYMNASIUM = ("id", "observation_space", "action_space", "attributes")
