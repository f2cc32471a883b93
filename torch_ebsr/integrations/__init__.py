"""Adapters for other libraries. Each needs its library only when it is imported."""
