from mslt.cli.app import main

main()
