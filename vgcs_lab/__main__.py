from vgcs_lab.cli import main

main()
