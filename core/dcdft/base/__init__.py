"""What every layer needs: units, array types, compiling, clocks, text files, ranks and threads."""
