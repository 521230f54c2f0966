from musejax._methods.method import Fitted  # noqa: F401
