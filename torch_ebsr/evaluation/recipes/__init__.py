"""How a benchmark makes its inputs."""
