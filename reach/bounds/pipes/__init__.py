"""The kernel that carries one cell of starts through time as a zonotope. `machine` is its Python face."""
