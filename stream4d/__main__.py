from stream4d.cli import main

main()
