from mpisync.cli import main

main()
