"""What to solve: a process, its noise, and the kind of node that it has."""
