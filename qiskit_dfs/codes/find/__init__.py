"""From noise to its structure and its exact codes. Start with `find_dfs`."""
