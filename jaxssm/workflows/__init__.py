"""One package for each task. Their public names are those of `jaxssm` itself."""

__all__: list[str] = []
