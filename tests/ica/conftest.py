from tests.classify.quick import quick_compilation  # noqa: F401
