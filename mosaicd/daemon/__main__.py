from mosaicd.daemon.main import main

main(prog_name="mosaicd")
