from mosaicd.ctl.main import main

main(prog_name="mosaicctl")
