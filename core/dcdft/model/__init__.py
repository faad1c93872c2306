"""What a calculation is about: its settings, its atoms, and how levels are filled."""
