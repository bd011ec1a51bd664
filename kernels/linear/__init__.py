"""The planner, the innovation recursion and the smoothers that all linear models share."""
