from gpufusion.cli import main

main()
