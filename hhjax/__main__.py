from hhjax.cli import main

main()
