"""The choices that a calculation makes before any heavy work: grid, domains, tiles, solver and memory."""
