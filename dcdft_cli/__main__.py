"""python -m dcdft_cli"""

from dcdft_cli.main import main

main(prog_name="dcdft")
