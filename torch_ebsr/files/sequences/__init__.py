"""The frames of bursts and videos."""
