"""The run loop, its clocks, the targets, and the agent that runs on them."""
