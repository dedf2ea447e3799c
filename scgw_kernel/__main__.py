from scgw_kernel.cli import main

main()
