from jaxcity.cli.main import main

main()
