"""Reading an output back, and checking it. Nothing here changes it."""
