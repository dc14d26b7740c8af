from afbench.cli import main

main()
