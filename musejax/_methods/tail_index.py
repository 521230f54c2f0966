from musejax._methods.schedule import largest_r, tail_index  # noqa: F401
