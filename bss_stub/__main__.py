from bss_stub.cli import main

main()
