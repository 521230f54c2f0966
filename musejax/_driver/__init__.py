"""The host layer: blocks of draws over devices and processes, until a run may stop."""
