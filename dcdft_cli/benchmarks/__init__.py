"""The work of dcdft bench."""
