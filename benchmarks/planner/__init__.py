"""The planner beside other methods, and under growth. docs/planner.md has the figures."""
