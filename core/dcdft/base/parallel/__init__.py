"""Threads within a process and ranks between processes."""
