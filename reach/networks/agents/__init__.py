"""Stable-Baselines3 agents, as networks from a raw observation to scores or to an action."""
